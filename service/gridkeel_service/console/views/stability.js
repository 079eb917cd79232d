// The evidence behind each margin.

import { h } from "../dom.js";
import { NONE, figure, fixed, percent, quantity, words } from "../format.js";
import { ALARM, dashed, plot, points } from "../plot.js";
import { checksTable, isMargin } from "../result.js";
import { bad, columns, facts, note, number, panel, table, text, warn } from "../widgets.js";

const shares = (parts) =>
  Object.entries(parts)
    .toSorted(([, a], [, b]) => b - a)
    .map(([name, part]) => `${name} (${percent(part)})`)
    .join(", ");

function eigenvalues(check, title) {
  const all = check.eigenvalues.flatMap(([re, im]) =>
    im
      ? [
          [re, im],
          [re, -im],
        ]
      : [[re, 0]],
  );
  // Fast modes would squeeze the ones that matter against the margin. Whole numbers keep the axis still.
  const rightmost = Math.max(...all.map(([re]) => re));
  const reach = Math.ceil(8 * Math.max(Math.abs(rightmost), check.limit));
  const xaxis = { range: [-reach, rightmost > 0 ? reach / 4 : reach / 30] };
  const top = Math.ceil(1.2 * Math.max(1, ...all.filter(([re]) => re >= -reach).map(([, im]) => im)));
  const damping = check.name === "damping-ratio";
  const edge = (im) => (damping ? (-Math.abs(im) * check.limit) / Math.sqrt(1 - check.limit ** 2) : -check.limit);
  const marks = (name, own, marker) =>
    own.length > 0 &&
    points(
      name,
      own.map(([re]) => re),
      own.map(([, im]) => im),
      marker,
    );
  const traces = [
    marks(
      "rightmost eigenvalues",
      all.filter(([re, im]) => re <= edge(im)),
    ),
    marks(
      "past the margin",
      all.filter(([re, im]) => re > edge(im)),
      { color: ALARM, symbol: "x" },
    ),
    dashed("margin: all must lie to its left", [-top, 0, top].map(edge), [-top, 0, top]),
  ];
  const hidden = all.filter(([re]) => re < -reach).length;
  const x = `real part, 1/s${hidden ? ` (${hidden} more lie to the left: double-click)` : ""}`;
  return plot(title, traces, { x, y: "imaginary part, rad/s", xaxis, yaxis: { range: [-top, top] } });
}

function faultsTable(faults) {
  const critical = (fault, seconds) => {
    if (seconds != null) return fixed(seconds, 3);
    return fault.searched_s ? `over ${fixed(fault.searched_s, 3)}` : NONE;
  };
  return table(
    [
      text("Fault", (own) => own.name),
      number("Cleared in, s", (own) => fixed(own.clearing_s, 3)),
      number("Proven to, s", (own) => (own.certificate ? critical(own, own.certified_clearing_s) : NONE)),
      number("Simulated to, s", (own) => critical(own, own.simulated_clearing_s)),
      number("Current, pu", (own) => fixed(own.inverter_current_pu, 2)),
      text("Result", (own) => (!own.survives ? bad("fails") : own.certified ? "proven" : warn("not proven"))),
    ],
    faults,
  );
}

function evidence(check) {
  const { mode, certificate } = check;
  const title = words(check.name) + (check.island ? `, island of ${check.island}` : "");
  return panel(
    title,
    !check.passed && check.reason && h("p", null, bad("Failed"), " ", check.reason),
    check.eigenvalues && eigenvalues(check, `${title}: eigenvalues`),
    facts([
      mode && [
        "Critical mode",
        `decays at ${figure(-mode.real_per_s)} 1/s, swings at ${fixed(mode.frequency_hz, 2)} Hz`,
      ],
      mode && ["Its damping ratio", percent(mode.damping_ratio, 1)],
      mode && ["Units in it", shares(mode.participation)],
      certificate && ["Proof", `a Lyapunov matrix of order ${certificate.order}`],
      check.weakest && [
        "Least singular value",
        `${figure(check.value)}, and at least ${figure(check.limit)} is required`,
      ],
      check.loading_margin != null && ["Loads could grow by", percent(check.loading_margin)],
      check.weakest && ["Weakest buses", shares(check.weakest)],
      check.lost_load_kw > 0 && ["Load cut off", quantity(check.lost_load_kw, "kW")],
    ]),
    check.faults && faultsTable(check.faults),
    check.cases && checksTable(check.cases),
    check.assumptions && note(check.assumptions.join(" ")),
  );
}

export function stability(site, { latest }) {
  if (!latest) return note("Waiting for the first cycle…");
  const margins = latest.checks.filter((check) => isMargin(check) || check.cases);
  if (!margins.length) {
    const checks = latest.checks.filter((check) => check.name === "convergence");
    return panel(
      "Stability",
      checks.length
        ? [checksTable(checks), note("Under its limit, the units' curves settle together and do not hunt.")]
        : note(`The latest cycle checked no stability margin. ${latest.reason ?? "The site file asks for none."}`),
    );
  }
  return [
    panel(`Margins of the latest dispatch (${latest.status})`, checksTable(margins, latest.explanation)),
    columns(margins.toSorted((a, b) => a.passed - b.passed).map(evidence)),
  ];
}
