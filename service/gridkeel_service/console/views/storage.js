// The look-ahead that the batteries follow.

import { remote } from "../api.js";
import { h } from "../dom.js";
import { fixed, moment, money } from "../format.js";
import { dashed, plot, points, solid } from "../plot.js";
import { loaded, note, number, panel, table, text, warn } from "../widgets.js";

const REFRESH_MS = 5000;

function drawPlan({ steps, made, cost, shortfall }, { latest, measurements }) {
  const last = steps.at(-1);
  const x = [...steps.map((step) => step.time), Date.parse(last.time) + 3_600_000 * last.hours].map(moment);
  const held = (value) => [...steps, last].map(value);
  const chart = (title, y, traces, yaxis) => panel(title, plot(title, traces, { y, yaxis }));
  const names = Object.keys(steps[0].batteries);
  const battery = (name) => {
    const charge = [...steps.map((step) => step.batteries[name]?.soc_start_pct), last.batteries[name]?.soc_end_pct];
    const now = latest && points("measured", [moment(latest.time)], [measurements?.batteries[name]]);
    return [
      chart(`${name}: charge`, "%", [solid("planned", x, charge), now], { range: [0, 100] }),
      chart(`${name}: power`, "kW", [
        solid(
          "discharge is positive",
          x,
          held((step) => step.batteries[name]?.p_kw),
          "hv",
        ),
      ]),
    ];
  };
  const priced = steps.some((step) => step.import_per_kwh || step.export_per_kwh);
  const prices = [
    solid(
      "import",
      x,
      held((step) => step.import_per_kwh),
      "hv",
    ),
    dashed(
      "export",
      x,
      held((step) => step.export_per_kwh),
      "hv",
    ),
  ];
  const titles = [
    text("From", (step) => [moment(step.time), " ", !step.forecast && warn("no forecast")]),
    number("Load kW", (step) => fixed(step.load_kw)),
    priced && number("Import per kWh", (step) => fixed(step.import_per_kwh, 4)),
    number("Cost per hour", (step) => money(step.cost_per_h)),
    ...names.flatMap((name) => [
      number(`${name} kW`, (step) => fixed(step.batteries[name]?.p_kw)),
      number(`${name} % at the end`, (step) => fixed(step.batteries[name]?.soc_end_pct)),
    ]),
  ];
  return [
    h("p", null, `Planned at ${moment(made)}, to cost ${money(cost)} in all. `, shortfall && warn(shortfall)),
    h(
      "div",
      { class: "columns" },
      names.map(battery),
      priced && chart("Price", "per kWh", prices),
      chart("Load", "kW", [
        solid(
          "forecast, less fixed PV",
          x,
          held((step) => step.load_kw),
          "hv",
        ),
      ]),
    ),
    panel("Steps", table(titles, steps)),
  ];
}

export function storage() {
  const fetched = remote();
  return (site, state) =>
    loaded(fetched("plan", Math.floor(Date.parse(state.time) / REFRESH_MS)), (plan) =>
      plan.steps.length ? drawPlan(plan, state) : note("The plan has no steps."),
    );
}
