// The parts of one dispatch, wherever it is shown: live, from the history, from a what-if or in a refusal.

import { h } from "./dom.js";
import { NONE, figure, fixed, money, quantity, sentence, words } from "./format.js";
import { bad, facts, note, number, table, text, warn } from "./widgets.js";

/** A check on a margin, as against one on a plain limit. */
export const isMargin = (check) => /^(small-signal|damping|voltage-stability|transient|contingenc)/.test(check.name);

/** What became of a cycle. */
export function outcome(cycle) {
  if (cycle.write === "unconfirmed") return bad("Written, not confirmed");
  if (cycle.nearest) return warn(`Nearest dispatch, ${cycle.applied ? "applied" : "not applied"}`);
  if (cycle.applied && cycle.ramp_basis === "no-worse") return warn("On a ramp, outside the emergency limits");
  if (cycle.status !== "accepted") return (cycle.mode === "hold" ? warn : bad)(sentence(cycle.status));
  if (cycle.applied) return cycle.approved_by ? `Applied, approved by ${cycle.approved_by}` : "Applied";
  return { advise: "Advised", observe: "Observed", hold: "Held" }[cycle.mode] ?? warn("Not applied");
}

function verdict(check, explanation) {
  if (!check.passed) return bad("FAILED");
  const binds = explanation?.binding_margins.includes(check.name);
  return binds || explanation?.binding.some((own) => own.check === check.name) ? "passed, binding" : "passed";
}

function place(check) {
  const parts = [
    check.element,
    check.model && `${check.model} model`,
    check.when,
    check.event && `after ${check.event}`,
  ];
  return [...parts, check.island && `island of ${check.island}`].filter(Boolean).join(", ");
}

export function checksTable(checks, explanation) {
  const name = (check) => (isMargin(check) ? h("strong", null, words(check.name)) : words(check.name));
  return table(
    [
      text("Check", name),
      number("Value", (check) => quantity(check.value, check.unit)),
      number("Limit", (check) => [isMargin(check) && !check.cases && "≥ ", quantity(check.limit, check.unit)]),
      text("Tightest at", place),
      text("Result", (check) => verdict(check, explanation)),
    ],
    checks.toSorted((a, b) => a.passed - b.passed),
    { empty: "No check was made." },
  );
}

export function brokenLimits({ violations, blocking }) {
  const limits = (title, items) =>
    items.length > 0 &&
    table(
      [
        text(title, (own) => `${own.element}: ${own.key}`),
        text("Check", (own) => words(own.check)),
        number("Value", (own) => quantity(own.value, own.unit)),
        number("Limit", (own) => quantity(own.limit, own.unit)),
      ],
      items,
      { tall: true },
    );
  return [limits("Limit broken", violations), limits("Limit in the way", blocking)];
}

/** Rows for `facts`: what an operator should know, and could do. */
export function advice({ warnings, nearest }) {
  return [
    ...(warnings ?? []).map((own) => ["Warning", warn(own)]),
    ...(nearest?.remedies ?? []).map((own) => ["Remedy", sentence(own)]),
  ];
}

export function why({ explanation, design, lower_bound_per_h }) {
  if (design) {
    return facts([
      ["Curves designed for", `${design.steps.length} steps of the forecast`],
      ["Curtailed in that time", `${fixed(design.curtailed_kwh)} kWh`],
      ["Lost in the lines", `${fixed(design.losses_kwh)} kWh`],
      design.steps_without_forecast > 0 && ["Steps with no forecast", warn(design.steps_without_forecast)],
    ]);
  }
  if (!explanation) return note("Only an optimised dispatch that passed the gate has an explanation.");
  const cost = explanation.margin_cost_per_h;
  return [
    facts([
      ["Margins that bind", explanation.binding_margins.map(words).join(", ") || "none"],
      ["What the margins cost", cost == null ? "not known" : `${money(cost)} per hour over the plain OPF`],
      lower_bound_per_h != null && ["No dispatch costs under", `${money(lower_bound_per_h)} per hour`],
    ]),
    table(
      [
        text("Binding limit", (own) => `${own.element}: ${own.key}`),
        number("At", (own) => quantity(own.limit, own.unit)),
        number("Easing it saves, per hour", (own) => `${figure(own.saving_per_h)} per ${own.unit}`),
      ],
      explanation.binding,
      { empty: "No limit binds.", tall: true },
    ),
  ];
}

export function busesTable({ status, applied, nearest, buses, explanation, design }) {
  const band = ([name]) => design.voltage_bands[name]?.map((v) => fixed(v, 3)).join(" to ") ?? NONE;
  return table(
    [
      text("Bus", ([name]) => name),
      number(status === "accepted" || applied || nearest ? "Dispatched, pu" : "Turned down, pu", ([, bus]) => fixed(bus.v_pu, 3)),
      explanation && number("Price per kWh", ([name]) => fixed(explanation.price_per_kwh[name], 4)),
      design && number("Over the forecast, pu", band),
    ],
    Object.entries(buses),
    { tall: true },
  );
}

export function unitsTable({ units }) {
  const all = Object.entries(units);
  const told = all.some(([, unit]) => unit.setpoint);
  return table(
    [
      text("Unit", ([name]) => name),
      number("Output kW", ([, unit]) => fixed(unit.p_kw)),
      number("Output kvar", ([, unit]) => fixed(unit.q_kvar)),
      told && number("Setpoint kW", ([, unit]) => fixed(unit.setpoint?.p_kw)),
      told && number("Setpoint kvar", ([, unit]) => fixed(unit.setpoint?.q_kvar)),
      told && number("Setpoint pu", ([, unit]) => fixed(unit.setpoint?.v_pu, 3)),
    ],
    all,
  );
}
