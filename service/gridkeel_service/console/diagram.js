// The one-line diagram.

import { h } from "./dom.js";
import { NONE, fixed, percent } from "./format.js";
import { layOut } from "./layout.js";

// In the drawing's own units, in which text is 12 high.
const [LINE, LETTER, ABOVE, BAR, LEAST_WIDTH] = [14, 6.6, 40, 11, 720];
const FLOW_WIDTH = 56;
const LONGEST_NAME = 14;
const NOISE_PU = 0.002; // a dispatch often sits on a voltage limit, and the loads wander
const SYMBOLS = { connection: "⊠", machine: "◎", "grid-forming": "◉" };

const layouts = new WeakMap();
const short = (name) => (name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name);
const symbol = (kind) => SYMBOLS[kind] ?? "○";
const kw = (value) => fixed(value, Math.abs(value) < 100 ? 1 : 0);
const total = (values) => (values.some((value) => value == null) ? null : values.reduce((a, b) => a + b, 0));

function layoutOf(site) {
  if (!layouts.has(site)) layouts.set(site, layOut(site));
  return layouts.get(site);
}

export const isWide = (site) => [...layoutOf(site).places.values()].some((place) => place.column > 8);

/** Which side of its bus's limits a voltage is on, if it is not between them. */
export function outside(bus, v) {
  if (v < (bus.v_min_pu ?? 0) - NOISE_PU) return "LO";
  return v > (bus.v_max_pu ?? Infinity) + NOISE_PU ? "HI" : null;
}

/** The lines of text under a bus, each with its class. */
function captions(bus, site, state) {
  const phased = bus.nodes[0] !== bus.name;
  const volts = bus.nodes.map((node) => {
    const v = state.flow?.v_pu[node];
    const phase = phased ? `${"ABC"[node.at(-1) - 1]} ` : "";
    if (v == null) return state.flow ? [`▲ ${phase}no data`, "warn"] : [phase + NONE];
    const side = outside(bus, v);
    return side ? [`${phase}${fixed(v, 3)} ${side}`, "bad"] : [phase + fixed(v, 3)];
  });
  const here = (element) => element.bus === bus.name;
  const wholes = Map.groupBy(site.units.filter(here), (unit) => (phased ? unit.name.replace(/\.\d$/, "") : unit.name));
  const units = [...wholes].flatMap(([name, parts]) => {
    const read = parts.map((unit) => state.measurements?.units[unit.name]);
    const power = total(read.map((own) => own?.p_kw));
    return [
      [`${symbol(parts[0].kind)} ${short(name)}`, "name"],
      power != null && [`${kw(power)} kW`],
      read.some((own) => own && own.quality !== "good") && ["▲ no data", "warn"],
      read.some((own) => own?.running === false) && ["■ stopped", "bad"],
      state.overrides.some((own) => parts.some((unit) => unit.name === own.unit)) && ["▲ override", "warn"],
    ];
  });
  const loads = site.loads.filter(here).map((load) => state.measurements?.loads[load.name]?.p_kw);
  const load = loads.length > 0 && total(loads) != null && [`▽ ${kw(total(loads))} kW`, "quiet"];
  return [...volts, ...units, load].filter(Boolean);
}

/** `arrows` has two: for a flow from the line's start, and for one towards it. */
function drawLine(line, path, [x, y], arrows, state) {
  const flow = state.flow?.lines[line.name];
  const open = state.measurements?.breakers[line.name] === false;
  const over = flow?.loading > 1.005;
  let label = open ? "▲ open" : "";
  if (flow && !open) {
    const size = kw(Math.abs(flow.p_kw));
    const arrow = Number(size) === 0 ? "" : arrows[flow.p_kw > 0 ? 0 : 1];
    label = arrow === "◂" ? `${arrow} ${size}` : `${size} ${arrow}`;
  }
  const loading = flow?.loading ? `, ${percent(flow.loading)} of its limit` : "";
  const detail = flow ? `: ${kw(flow.p_kw)} kW, ${kw(flow.q_kvar)} kvar from ${line.start}${loading}` : "";
  return h(
    "g",
    { class: open ? "warn" : over ? "bad" : "quiet" },
    h("title", null, line.name, detail),
    h("path", { d: path, class: flow && !open ? "line" : "line dead" }),
    h("text", { x, y }, label),
    over && h("text", { x, y: y + LINE + 4 }, `■ ${percent(flow.loading)}`),
  );
}

export function diagram(site, state) {
  const { places, ties } = layoutOf(site);
  const texts = new Map(site.buses.map((bus) => [bus.name, captions(bus, site, state)]));
  const all = [...places.values()];

  // Readings have no say in the width, or the drawing would twitch with them.
  const names = [...site.buses, ...site.units].map((own) => short(own.name).length + 2);
  const count = Math.max(...all.map((place) => place.column)) + 1;
  const widest = LETTER * Math.max(9, ...names);
  const step = Math.max(widest + (ties.length ? 44 : count > 8 ? 10 : 24), LEAST_WIDTH / count);
  const depths = [];
  for (const { name, row } of all) depths[row] = Math.max(depths[row] ?? 0, texts.get(name).length);
  const tops = [0];
  for (const depth of depths) tops.push(tops.at(-1) + ABOVE + BAR + depth * LINE + (ties.length ? LINE : 0));
  const at = ({ column, row }) => [(column + 0.5) * step, tops[row] + ABOVE - 8];

  // Lines turn just clear of the text under a bus.
  const clear = Math.min(step / 2 - 2, widest / 2 + 6);
  const branches = all
    .filter((place) => place.parent)
    .map((place) => {
      const [[x0, y0], [x1, y1]] = [at(place.parent), at(place)];
      const arrows = place.line.end === place.name ? "▸◂" : "◂▸";
      if (y0 === y1) return drawLine(place.line, `M${x0} ${y0}H${x1}`, [(x0 + x1) / 2, y1 - 5], arrows, state);
      const label = step - clear > FLOW_WIDTH ? [(x0 + clear + x1) / 2, y1 - 5] : [x0 + clear, y1 + LINE - 1];
      return drawLine(place.line, `M${x0} ${y0 + 5}H${x0 + clear}V${y1}H${x1}`, label, arrows, state);
    });
  // In a breadth-first tree, the ends of a tie are at most one column apart.
  const loops = ties.map((line, k) => {
    const ends = [places.get(line.start), places.get(line.end)].sort((a, b) => a.row - b.row || a.column - b.column);
    const [[x0, y0], [x1, y1]] = ends.map(at);
    const forwards = ends[0].name === line.start;
    if (y0 === y1) {
      return drawLine(line, `M${x0} ${y0 + 9}H${x1}`, [(x0 + x1) / 2, y0 + 9 + LINE], forwards ? "▸◂" : "◂▸", state);
    }
    const x = Math.min(x0, x1) + clear + 6 + 5 * (k % 3);
    const path = `M${x0} ${y0 + 9}H${x}V${y1 - 8}H${x1}`;
    return drawLine(line, path, [x, y1 - ABOVE + 4], forwards ? "▾▴" : "▴▾", state);
  });
  const buses = all.map((place) => {
    const [x, y] = at(place);
    const caption = ([text, kind], k) => h("text", { x, y: y + BAR + (k + 1) * LINE, class: kind }, text);
    return h(
      "g",
      null,
      h("title", null, `Bus ${place.name}`),
      h("path", { d: `M${x} ${y - BAR}v${2 * BAR}`, class: "bus" }),
      h("text", { x, y: y - BAR - 6, class: "name" }, short(place.name)),
      texts.get(place.name).map(caption),
    );
  });

  // A large network scrolls, rather than shrink until it cannot be read.
  const width = count * step;
  const style = `min-width: ${width / 16}rem; max-width: ${width / 9}rem`;
  const drawing = h("svg", { viewBox: `0 0 ${width} ${tops.at(-1)}`, style }, branches, loops, buses);
  return [
    h("div", { class: "diagram scroll", tabindex: 0, role: "group", "aria-label": "One-line diagram" }, drawing),
    h(
      "div",
      { class: "row note" },
      h("span", null, state.flow ? "Flows (kW) and voltages (pu) are estimated." : "There is no estimate now."),
      [...new Set(site.units.map((unit) => unit.kind))].map((kind) => h("span", null, `${symbol(kind)} ${kind}`)),
      h("span", null, "▽ metered load"),
    ),
  ];
}
