// Is the grid safe, what does it cost, and why this dispatch?

import { MODES } from "../commands.js";
import { diagram, isWide } from "../diagram.js";
import { h } from "../dom.js";
import { NONE, duration, fixed, money, quantity, sentence, words } from "../format.js";
import { brokenLimits, busesTable, checksTable, outcome, why } from "../result.js";
import { cycleAge } from "../stream.js";
import { bad, columns, cycleLink, note, panel, stack, warn } from "../widgets.js";

function tile(title, value, ...detail) {
  const content = [h("h2", null, title), h("p", { class: "value" }, value), note(detail)];
  return h("section", { class: "panel tile", "aria-label": title }, content);
}

function cycleTile({ latest, applied_id }) {
  const inForce = applied_id && applied_id !== latest.id && ["; last applied ", cycleLink(applied_id)];
  const timing = `${duration(cycleAge())} ago, took ${fixed(latest.seconds, 2)} s`;
  const value = latest.approvable ? warn("Awaits approval") : outcome(latest);
  return tile("Cycle", value, latest.id > 0 && ["No. ", cycleLink(latest.id), ", "], timing, inForce);
}

function checksTile({ checks }) {
  const failed = checks.filter((check) => !check.passed).map((check) => words(check.name));
  if (failed.length) return tile("Checks", bad(`${failed.length} failed`), failed.join(", "));
  return tile("Checks", checks.length ? `All ${checks.length} passed` : warn("None made"), "On the latest dispatch");
}

function frequencyTile(site, hz) {
  const off = hz != null && Math.abs(hz - site.frequency_hz) > site.frequency_tolerance_hz;
  const value = off ? bad(quantity(hz, "Hz")) : quantity(hz, "Hz");
  return tile("Frequency", value, `Limits ${site.frequency_hz} ± ${fixed(site.frequency_tolerance_hz, 2)} Hz`);
}

function costTile({ latest, measurements }) {
  const dispatched = latest.status === "accepted" ? money(latest.cost_per_h) : NONE;
  return tile("Cost per hour", money(measurements?.cost_per_h), `Measured; the dispatch's is ${dispatched}`);
}

export function overview(site, state) {
  const { latest } = state;
  const network = panel("Network", diagram(site, state));
  if (!latest) return [note("Waiting for the first cycle…"), network];
  const tiles = [
    tile("Mode", sentence(state.mode), MODES[state.mode]),
    cycleTile(state),
    checksTile(latest),
    frequencyTile(site, state.measurements?.frequency_hz),
    costTile(state),
  ];
  const checks = panel("Margins and limits", checksTable(latest.checks, latest.explanation), brokenLimits(latest));
  const reasons = panel("Why this dispatch", why(latest));
  const buses = panel(latest.explanation ? "Bus prices" : "Buses", busesTable(latest));
  return [
    h("div", { class: "tiles" }, tiles),
    latest.reason && h("p", { class: "panel" }, warn("Latest cycle"), " ", latest.reason),
    isWide(site)
      ? [network, columns(checks, stack(reasons, buses))]
      : h("div", { class: "columns uneven" }, stack(network, buses), stack(checks, reasons)),
  ];
}
