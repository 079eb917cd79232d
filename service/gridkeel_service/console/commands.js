// The operator's commands.

import { send } from "./api.js";
import { confirm } from "./dialog.js";
import { h } from "./dom.js";
import { NONE, clock, figure, fixed, money, sentence, settings, signed } from "./format.js";
import { session } from "./session.js";
import { field, note, number, numberField, numbersIn, row, select, table, text } from "./widgets.js";

export const MODES = {
  observe: "Solves and records, and writes nothing.",
  advise: "Writes a dispatch once an operator approves it.",
  automatic: "Writes each dispatch that passes the gate.",
  hold: "Keeps the settings in force, and dispatches nothing.",
};
const EXPIRIES = [
  [900, "15 minutes"],
  [3600, "1 hour"],
  [4 * 3600, "4 hours"],
  [12 * 3600, "12 hours"],
  [86_400, "1 day"],
  [7 * 86_400, "7 days"],
];

const paragraph = (...parts) => h("p", null, parts);
const reasonField = (label, required) =>
  field(label, h("input", { name: "reason", maxlength: 500, size: 44, required }));
const overridePath = (unit) => `overrides/${encodeURIComponent(unit)}`;

export function changeMode() {
  const now = session.state.mode;
  const choice = ([mode, meaning]) => {
    const radio = h("input", { type: "radio", name: "mode", value: mode, checked: mode === now });
    return h("label", { class: "choice" }, radio, h("strong", null, sentence(mode)), meaning);
  };
  confirm({
    title: `Change the mode from ${now}`,
    content: [Object.entries(MODES).map(choice), row(reasonField("Reason (optional)", false))],
    action: "Change mode",
    async run(form) {
      const { mode } = await send("PUT", "mode", { mode: form.get("mode"), reason: form.get("reason").trim() || null });
      return `The mode was set to ${mode}.`;
    },
  });
}

/** The most that a corner of a curve moves, along one axis. */
function shift(from, to, axis) {
  const moves = to?.map((corner, k) => Math.abs(corner[axis] - (from?.[k]?.[axis] ?? NaN)));
  return moves?.every(Number.isFinite) ? Math.max(...moves) : null;
}

function changesTable(advice, commanded) {
  const units = Object.entries(advice.units).filter(([, unit]) => unit.setpoint || unit.curves);
  const setting = (title, part, key, show) =>
    units.some(([, unit]) => unit[part]?.[key] != null) &&
    number(title, ([name, unit]) => {
      const [from, to] = [commanded[name]?.[part]?.[key], unit[part]?.[key]];
      return to == null ? NONE : show(from, to);
    });
  const move = (decimals) => (from, to) => [
    `${fixed(from, decimals)} → ${fixed(to, decimals)} `,
    from != null && h("strong", null, `(${signed(to - from, decimals)})`),
  ];
  const gain = (from, to) => (figure(from) === figure(to) ? "same" : `${figure(from)} → ${figure(to)}`);
  const corners = (unit) => (from, to) => `${fixed(shift(from, to, 0), 3)} pu, ${fixed(shift(from, to, 1))} ${unit}`;
  return table(
    [
      text("Unit", ([name]) => name),
      setting("kW", "setpoint", "p_kw", move(1)),
      setting("kvar", "setpoint", "q_kvar", move(1)),
      setting("pu", "setpoint", "v_pu", move(3)),
      setting("Hz/kW", "droop", "hz_per_kw", gain),
      setting("V/kvar", "droop", "v_per_kvar", gain),
      setting("Volt-var corners move by up to", "curves", "volt_var", corners("kvar")),
      setting("Volt-watt corners move by up to", "curves", "volt_watt", corners("kW")),
    ],
    units,
  );
}

export function approve({ latest: advice, commanded, measurements }) {
  const costs = `${money(advice.cost_per_h)} per hour, against ${money(measurements?.cost_per_h)} as measured.`;
  confirm({
    title: `Approve dispatch ${advice.id}`,
    content: [
      paragraph(`Advised at ${clock(advice.time)}. It costs ${costs}`),
      changesTable(advice, commanded),
      note("These are the settings that you approve. They are verified again on fresh measurements, and then written."),
    ],
    action: "Approve",
    async run() {
      const applied = await send("POST", `dispatches/${advice.id}/approval`);
      return `Dispatch ${advice.id} was approved, and applied in cycle ${applied.id}.`;
    },
  });
}

export function dispatchNow() {
  const { mode } = session.state;
  confirm({
    title: "Run a cycle now",
    content: paragraph(`The mode is ${mode}. ${MODES[mode]}`),
    action: "Dispatch now",
    async run() {
      const cycle = await send("POST", "dispatches");
      return `Cycle ${cycle.id} was ${cycle.status}, and ${cycle.applied ? "applied" : "not applied"}.`;
    },
  });
}

export function reload() {
  confirm({
    title: "Reload the site file",
    content: paragraph("The service reads its site file again. If that cannot be used, the present one goes on."),
    action: "Reload",
    run: () => send("POST", "site/reload").then(() => "The site file was reloaded."),
  });
}

export function override(unit) {
  const present = session.state.overrides.find((own) => own.unit === unit.name)?.override;
  const forming = unit.kind !== "grid-following";
  const parts = {
    setpoint: { p_kw: "Power, kW", q_kvar: "Reactive, kvar", ...(forming && { v_pu: "Voltage, pu" }) },
    limits: { p_min_kw: "Least kW", p_max_kw: "Most kW", q_min_kvar: "Least kvar", q_max_kvar: "Most kvar" },
    ...(forming && { droop: { hz_per_kw: "Hz per kW", v_per_kvar: "V per kvar" } }),
  };
  const group = ([part, labels]) => {
    const input = ([key, label]) =>
      numberField(label, key, { value: present?.[part]?.[key], placeholder: unit[key] != null && figure(unit[key]) });
    return h("fieldset", null, h("legend", null, sentence(part)), row(Object.entries(labels).map(input)));
  };
  const out = h("input", { type: "checkbox", name: "out", checked: present?.out_of_service });
  const waits = session.state.mode !== "automatic" && " It reaches the unit only with a dispatch that is applied.";
  confirm({
    title: `Override ${unit.name}`,
    content: [
      note("What you leave empty stays the optimiser's to choose. An unsafe override is refused.", waits),
      h("label", { class: "choice out" }, out, h("strong", null, "Out of service"), "Bring its output to zero."),
      Object.entries(parts).map(group),
      row(reasonField("Reason", true), select("Expires in", EXPIRIES, { name: "expiry", chosen: 3600 })),
    ],
    action: "Set override",
    async run(form) {
      const given = Object.entries(parts).map(([part, labels]) => [part, numbersIn(form, Object.keys(labels))]);
      const set = await send("PUT", overridePath(unit.name), {
        ...(form.has("out") ? { out_of_service: true } : Object.fromEntries(given)),
        reason: form.get("reason").trim(),
        expires_in_s: Number(form.get("expiry")),
      });
      return `An override was set on ${unit.name}: ${settings(set.override)}.`;
    },
  });
}

export function endOverride({ unit, override, author, reason }) {
  confirm({
    title: `End the override of ${unit}`,
    content: [paragraph(sentence(settings(override))), paragraph(`Set by ${author}: ${reason}`)],
    action: "End override",
    run: () => send("DELETE", overridePath(unit)).then(() => `The override of ${unit} was ended.`),
  });
}

export function acknowledge(alarm) {
  confirm({
    title: `Acknowledge alarm ${alarm.id}`,
    content: [paragraph(`${alarm.subject}: ${alarm.message}`), note("It stays in the list until it has cleared too.")],
    action: "Acknowledge",
    run: () => send("POST", `alarm-log/${alarm.id}/acknowledgement`).then(() => `Alarm ${alarm.id} was acknowledged.`),
  });
}
