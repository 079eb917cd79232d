// Is the grid safe, what does it cost, and why this dispatch?

import { MODES } from "../commands.js";
import { diagram, isWide, outside } from "../diagram.js";
import { h } from "../dom.js";
import { NONE, duration, fixed, money, quantity, sentence, words } from "../format.js";
import { advice, brokenLimits, busesTable, checksTable, outcome, why } from "../result.js";
import { cycleAge } from "../stream.js";
import { bad, columns, cycleLink, note, panel, stack, warn } from "../widgets.js";

function tile(title, value, ...detail) {
  const content = [h("h2", null, title), h("p", { class: "value" }, value), note(detail)];
  return h("section", { class: "panel tile", "aria-label": title }, content);
}

function cycleTile({ latest, applied_id }) {
  const inForce = applied_id && applied_id !== latest.id && ["; last applied ", cycleLink(applied_id)];
  const timing = `${duration(cycleAge())} ago, took ${fixed(latest.seconds, 2)} s`;
  const value = latest.approvable ? warn("To approve") : outcome(latest);
  return tile("Cycle", value, latest.id > 0 && ["No. ", cycleLink(latest.id), ", "], timing, inForce);
}

function checksTile({ checks, applied, mode, design }) {
  const failed = checks.filter((check) => !check.passed).map((check) => words(check.name));
  if (failed.length) return tile("Checks", bad(`${failed.length} failed`), failed.join(", "));
  if (!checks.length) return tile("Checks", warn("None made"));
  const of = applied || mode === "hold" ? "On the settings in force" : "On a dispatch that was not applied";
  return tile("Checks", `All ${checks.length} passed`, of, design && ", at the forecast's loads");
}

function frequencyTile(site, hz) {
  const off = hz != null && Math.abs(hz - site.frequency_hz) > site.frequency_tolerance_hz;
  const value = off ? bad(quantity(hz, "Hz")) : quantity(hz, "Hz");
  return tile("Frequency", value, `Limits ${site.frequency_hz} ± ${fixed(site.frequency_tolerance_hz, 2)} Hz`);
}

/** The checks are of the dispatch, which the plant may not be following. This is of the plant. */
function voltageTile(site, flow) {
  const volts = Object.values(flow?.v_pu ?? {});
  if (!volts.length) return tile("Voltage, pu", NONE, "No estimate now");
  const range = `${fixed(Math.min(...volts), 3)}–${fixed(Math.max(...volts), 3)}`;
  const off = site.buses.filter((bus) => bus.nodes.some((node) => outside(bus, flow.v_pu[node]))).length;
  if (off) return tile("Voltage, pu", bad(range), `Outside the limits at ${off} of ${site.buses.length} buses`);
  return tile("Voltage, pu", range, "Lowest and highest, as estimated");
}

function costTile({ latest, measurements }) {
  // A design's cost is that of a step of its window, which need not be now.
  const dispatched =
    latest.status === "accepted" && !latest.design ? `; the dispatch's is ${money(latest.cost_per_h)}` : "";
  return tile("Cost per hour", money(measurements?.cost_per_h), `Measured${dispatched}`);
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
    voltageTile(site, state.flow),
    costTile(state),
  ];
  const checks = panel("Margins and limits", checksTable(latest.checks, latest.explanation), brokenLimits(latest));
  const reasons = panel("Why this dispatch", why(latest));
  const solved = Object.keys(latest.buses).length > 0;
  const buses = solved && panel(latest.explanation ? "Bus prices" : "Buses", busesTable(latest));
  return [
    h("div", { class: "tiles" }, tiles),
    latest.reason && h("p", { class: "panel" }, warn("Latest cycle"), " ", latest.reason),
    ...advice(latest).map(([title, text]) => h("p", { class: "panel" }, h("strong", null, title), " ", text)),
    isWide(site)
      ? [network, columns(checks, stack(reasons, buses))]
      : h("div", { class: "columns uneven" }, stack(network, buses), stack(checks, reasons)),
  ];
}
