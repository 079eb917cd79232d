// Signals over time.

import { query, remote } from "../api.js";
import { h } from "../dom.js";
import { moment, words } from "../format.js";
import { dashed, plot, solid } from "../plot.js";
import { isMargin } from "../result.js";
import { csvButton, loaded, note, panel, row, select } from "../widgets.js";

const POINTS = 300;
const SPANS = [
  [300, "5 minutes"],
  [3600, "1 hour"],
  [8 * 3600, "8 hours"],
  [86_400, "1 day"],
  [7 * 86_400, "7 days"],
];

/** Each chart has a signal, and may have a second one that says what it was told to be. */
function chartsFor(site, unit, margins) {
  const bus = site.buses.find((own) => own.name === unit.bus);
  const band = [-1, 1].map((side) => site.frequency_hz + side * site.frequency_tolerance_hz);
  const own = (title, y, signal, told, levels) => ({
    title: `${unit.name}: ${title}`,
    y,
    levels,
    name: "measured",
    signal: `${unit.name}.${signal}`,
    told: told && `${unit.name}.${told}`,
  });
  const margin = ({ name, unit, limit }) => ({
    title: words(name),
    y: unit ?? "",
    signal: `check:${name}`,
    levels: [limit],
  });
  return [
    own("power", "kW", "p_kw", "p_set_kw", [unit.p_min_kw, unit.p_max_kw]),
    own("reactive power", "kvar", "q_kvar", "q_set_kvar", [unit.q_min_kvar, unit.q_max_kvar]),
    own("voltage", "pu", "v_pu", "v_set_pu", [bus.v_min_pu, bus.v_max_pu]),
    own("frequency", "Hz", "frequency_hz", null, band),
    { title: "Cost", y: "per hour", signal: "cost_per_h", yaxis: { rangemode: "tozero" } },
    ...margins.map(margin),
  ];
}

export function trends() {
  const fetched = remote();
  const margins = new Map(); // kept, since a cycle that fails has no checks
  let span;
  let chosen;

  return (site, { latest, period_s }) => {
    if (!latest) return note("Waiting for the first cycle…");
    span ??= site.plans || site.designs ? 8 * 3600 : 300; // a site with a forecast moves with the day
    latest.checks
      .filter((check) => isMargin(check) && check.value != null)
      .forEach((own) => margins.set(own.name, own));
    const unit = site.units.find((own) => own.name === chosen) ?? site.units[0];
    const charts = chartsFor(site, unit, [...margins.values()]);
    const signal = charts.flatMap((chart) => [chart.signal, chart.told]).filter(Boolean);

    // The start moves a point at a time, so a long span is not fetched anew for every cycle.
    const pointMs = 1000 * Math.max(period_s, span / POINTS);
    const since = new Date(Math.floor(Date.parse(latest.time) / pointMs) * pointMs - 1000 * span).toISOString();
    const subject = `${span} ${signal}`;
    const answer = fetched(`trends?${query({ signal, since, points: POINTS })}`, "", subject);

    const draw = ({ times, series }) => {
      const x = times.map(moment);
      const chart = ({ title, signal, told, name = "of each dispatch", ...options }) => {
        const commanded = series[told]?.some((value) => value != null) && dashed("commanded", x, series[told], "vh");
        const traces = [solid(name, x, series[signal]), commanded];
        const some = series[signal].some((value) => value != null);
        return panel(title, some ? plot(title, traces, { ...options, subject }) : note("No values in this span."));
      };
      return h("div", { class: "charts" }, charts.map(chart));
    };
    return [
      row(
        select(
          "Unit",
          site.units.map((own) => own.name),
          { chosen: unit.name, choose: (name) => (chosen = name) },
        ),
        select("Span", SPANS, { chosen: span, choose: (seconds) => (span = Number(seconds)) }),
        csvButton(() => `history.csv?${query({ signal, since })}`, "trends.csv"),
        note(
          "Dotted lines are limits. Drag to zoom; double-click to go back.",
          answer.data?.stride > 1 && ` One cycle in ${answer.data.stride} is drawn; the CSV has them all.`,
        ),
      ),
      loaded(answer, draw),
    ];
  };
}
