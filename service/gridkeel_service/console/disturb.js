// The demo's buttons, which disturb its simulated plant.

import { remote, send } from "./api.js";
import { confirm } from "./dialog.js";
import { h } from "./dom.js";
import { button, numberField, row, select } from "./widgets.js";

// The button, the list that names its targets, and what can be done to them.
const SWITCHES = [
  ["Trip a unit", "units", "Unit", ["trip", "start"]],
  ["Open a line", "lines", "Line", ["open", "close"]],
  ["Cut a link", "devices", "Device", ["cut", "mend"]],
  ["Strike a fault", "faults", "Fault", ["fault"]],
];
// The button, the list, the words for one target and for all, the kind, and the percentage that it suggests.
const STEPS = [
  ["Step a load", "loads", "Load", "All loads", "load", 120],
  ["Change the sun", "pv", "PV", "All PV", "sun", 20],
];
const offered = remote();

function disturbance(title, content, body) {
  const run = (form) => send("POST", "demo/disturbances", body(form)).then(() => `Done: ${title.toLowerCase()}.`);
  return button(title, () => confirm({ title, content, action: "Apply to the plant", run }));
}

export function demoBar(state) {
  const { data } = offered("demo/disturbances", state.site);
  if (!data) return null;
  const steps = STEPS.filter(([, list]) => data[list].length).map(([title, list, noun, all, kind, value]) => {
    const fields = row(
      select(noun, [["", all], ...data[list]], { name: "name" }),
      numberField("Percent of normal", "percent", { value, required: true }),
    );
    const body = (form) => ({ kind, name: form.get("name") || null, scale: form.get("percent") / 100 });
    return disturbance(title, fields, body);
  });
  const switches = SWITCHES.filter(([, list]) => data[list].length).map(([title, list, noun, kinds]) => {
    const fields = row(select(noun, data[list], { name: "name" }), select("Action", kinds, { name: "kind" }));
    return disturbance(title, fields, Object.fromEntries);
  });
  const undo = h("p", null, "Undo every disturbance, and start again after a blackout.");
  return h(
    "div",
    { class: "row", role: "group", "aria-label": "Disturb the simulated plant" },
    h("strong", null, "Simulated plant"),
    steps,
    switches,
    disturbance("Restore", undo, () => ({ kind: "restore" })),
  );
}
