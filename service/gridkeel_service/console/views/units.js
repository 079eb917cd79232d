// Each unit, measured against commanded, and the overrides.

import { endOverride, override } from "../commands.js";
import { h } from "../dom.js";
import { NONE, duration, fixed, moment, sentence, settings } from "../format.js";
import { isOperator } from "../session.js";
import { serviceTime } from "../stream.js";
import { bad, button, note, number, panel, table, text, warn } from "../widgets.js";

function condition({ read, overridden }) {
  if (!read) return "not metered";
  if (read.quality !== "good") return warn(read.quality);
  if (read.running === false) return bad("stopped");
  return overridden ? warn("overridden") : "running";
}

/** The unit's range, filled from zero to what is measured, with a tick at what is commanded. */
function gauge({ unit, read, told }) {
  const [low, high] = [Math.min(0, unit.p_min_kw ?? NaN), unit.p_max_kw];
  if (!(high > low) || read?.p_kw == null) return null;
  const at = (kw) => Math.max(0, Math.min(100, (100 * (kw - low)) / (high - low)));
  const [from, to] = [at(0), at(read.p_kw)].sort((a, b) => a - b);
  return h(
    "div",
    { class: "gauge", title: `${fixed(unit.p_min_kw)} to ${fixed(high)} kW` },
    h("span", { style: `left: ${from}%; width: ${to - from}%` }),
    told?.p_kw != null && h("i", { style: `left: ${at(told.p_kw)}%` }),
  );
}

function overrideButton({ unit }) {
  if (unit.kind === "connection" || unit.kind === "curves") return null;
  return button("Override…", () => override(unit), { label: `Override ${unit.name}` });
}

function overridesTable(overrides) {
  const left = (own) => duration((Date.parse(own.expires) - serviceTime()) / 1000);
  const end = (own) => button("End…", () => endOverride(own), { label: `End the override of ${own.unit}` });
  return table(
    [
      text("Unit", (own) => own.unit),
      text("Override", (own) => sentence(settings(own.override))),
      text("By", (own) => own.author),
      text("Reason", (own) => own.reason),
      text("Since", (own) => moment(own.since)),
      text("Expires", (own) => `${moment(own.expires)} (in ${left(own)})`),
      isOperator() && text("Command", end),
    ],
    overrides,
    { key: (own) => own.unit, empty: "No unit is overridden." },
  );
}

export function units(site, state) {
  const rows = site.units.map((unit) => ({
    unit,
    read: state.measurements?.units[unit.name],
    told: state.commanded[unit.name]?.setpoint,
    overridden: state.overrides.some((own) => own.unit === unit.name),
  }));
  const pair = (title, key, decimals) => [
    number(`Measured ${title}`, ({ read }) => h("strong", null, fixed(read?.[key], decimals))),
    rows.some(({ told }) => told?.[key] != null) &&
      number(`Commanded ${title}`, ({ told }) => fixed(told?.[key], decimals)),
  ];
  const charge = ({ unit }) => (unit.battery ? fixed(state.measurements?.batteries[unit.battery]) : NONE);
  const titles = [
    text("Unit", ({ unit }) => unit.name),
    text("Bus", ({ unit }) => unit.bus),
    text("Kind", ({ unit }) => unit.kind),
    text("State", condition),
    text("Power in its range", gauge),
    ...pair("kW", "p_kw", 1),
    ...pair("kvar", "q_kvar", 1),
    ...pair("pu", "v_pu", 3),
    site.units.some((unit) => unit.battery) && number("Charge %", charge),
    isOperator() && !site.designs && text("Command", overrideButton),
  ];
  const faults = Object.entries(state.measurements?.faults ?? {});
  return [
    panel(
      "Measured against commanded",
      table(titles, rows, { key: ({ unit }) => unit.name }),
      site.designs
        ? note("These units follow ", h("a", { href: "#droop" }, "curves"), ", and take no setpoints or overrides.")
        : note(
            "Commanded is what the unit holds, as last read. A grid-forming unit droops away from it as load changes.",
          ),
    ),
    !site.designs && panel("Overrides", overridesTable(state.overrides)),
    faults.length > 0 &&
      panel(
        "Devices that cannot be read",
        table([text("Device", ([name]) => warn(name)), text("Why", ([, why]) => why)], faults),
      ),
  ];
}
