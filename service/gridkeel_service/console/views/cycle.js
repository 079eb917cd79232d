// One stored cycle: what it read, decided, checked and wrote.

import { remote } from "../api.js";
import { h } from "../dom.js";
import { NONE, clock, fixed, moment, money, percent, settings } from "../format.js";
import { advice, brokenLimits, busesTable, checksTable, outcome, unitsTable, why } from "../result.js";
import { columns, cycleLink, facts, loaded, number, panel, row, table, text, warn } from "../widgets.js";

const exact = (value) => (value == null ? NONE : String(Number(value.toPrecision(7))));

const BASES = {
  limits: "meets every limit and margin",
  "emergency-limits": "is stable and inside the emergency limits",
  "no-worse": "is stable and no worse than the state before",
  nearest: "is the nearest dispatch itself",
  resting: "is stable and rests the batteries, but is outside the emergency limits",
};

function decision(own) {
  const stages = Object.entries(own.stage_seconds).map(([stage, seconds]) => `${stage} ${fixed(1000 * seconds, 0)}`);
  const summary = facts([
    ["Time", moment(own.time)],
    ["Mode", own.mode],
    ["Outcome", outcome(own)],
    own.reason && ["Reason", own.reason],
    own.approves && ["Approves", cycleLink(own.approves)],
    own.ramp_part < 1 && ["Ramp", `${percent(own.ramp_part)} of the way`],
    own.ramp_basis && ["The state on the ramp", BASES[own.ramp_basis]],
    own.fallback_basis && ["The fallback", BASES[own.fallback_basis]],
    ...advice(own),
    ["Cost per hour", money(own.cost_per_h)],
    ["Stages, ms", stages.join(", ")],
    ...own.alarms.map((alarm) => ["Alarm", warn(`${alarm.subject}: ${alarm.message}`)]),
  ]);
  return columns(
    panel(`Cycle ${own.id}`, summary, unitsTable(own)),
    panel("Margins and limits", checksTable(own.checks, own.explanation), brokenLimits(own)),
    panel("Why this dispatch", why(own)),
    panel("Buses", busesTable(own)),
  );
}

function inputs({ readings, loads, steps, faults, outage, overrides }) {
  const read = [
    text("Signal", ([name]) => name),
    number("Value", ([, [value]]) => exact(value)),
    text("At", ([, [, time]]) => clock(1000 * time)),
    text("Quality", ([, [, , quality]]) => (quality === "good" ? quality : warn(quality))),
  ];
  const estimated = [
    text("Load", ([name]) => name),
    number("kW", ([, [p]]) => fixed(p)),
    number("kvar", ([, [, q]]) => fixed(q)),
  ];
  const writes = steps.flatMap((step, k) => Object.entries(step.settings).map((pair) => [k + 1, ...pair]));
  const written = [
    text("Step", ([k]) => k),
    text("Setting", ([, name]) => name),
    number("Value", ([, , value]) => exact(value)),
  ];
  const circumstances = facts([
    ["Units out", outage.units.join(", ") || "none"],
    ["Lines open", outage.lines.join(", ") || "none"],
    ...Object.entries(overrides).map(([unit, own]) => [`Override of ${unit}`, settings(own)]),
    ...Object.entries(faults).map(([device, why]) => [`Device ${device}`, warn(why)]),
  ]);
  return h(
    "div",
    { class: "charts" },
    panel("Read", table(read, Object.entries(readings), { tall: true })),
    panel("Estimated", circumstances, table(estimated, Object.entries(loads), { tall: true, empty: "No loads." })),
    panel("Written", table(written, writes, { tall: true, empty: "Nothing." })),
  );
}

export function cycle() {
  const [dispatch, evidence] = [remote(), remote()];
  const link = (path, title) => h("a", { href: `#history${path}` }, title);
  return (id, { latest }) => {
    const found = dispatch(`dispatches/${id}`);
    return [
      row(
        link("", "All cycles"),
        id > 1 && link(`/${id - 1}`, "Previous"),
        id < latest?.id && link(`/${id + 1}`, "Next"),
      ),
      loaded(found, decision),
      found.data && loaded(evidence(`dispatches/${id}/inputs`), inputs),
    ];
  };
}
