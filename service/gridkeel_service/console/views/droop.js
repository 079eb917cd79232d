// The lines and curves that units follow by themselves: those in force, and those of the latest dispatch.

import { figure, fixed } from "../format.js";
import { dashed, plot, points, solid } from "../plot.js";
import { columns, note, number, panel, row, select, table, text } from "../widgets.js";

const ADVISED = "advised by the latest dispatch";
const chart = (title, traces, options) => panel(title, plot(title, traces, options));

function lines(site, { unit, held, advised, read }) {
  const bus = site.buses.find((own) => own.name === unit.bus);
  const around = (low, high, middle = 0) => [low ?? middle - 100, high ?? middle + 100];
  const kw = around(unit.p_min_kw, unit.p_max_kw, read?.p_kw);
  const kvar = around(unit.q_min_kvar, unit.q_max_kvar, read?.q_kvar);
  const hz = ({ setpoint, droop }) => kw.map((p) => site.frequency_hz - droop.hz_per_kw * (p - setpoint.p_kw));
  const pu = ({ setpoint, droop }) =>
    kvar.map((q) => setpoint.v_pu - (droop.v_per_kvar * (q - setpoint.q_kvar)) / (1000 * (bus.kv || 1)));
  const traces = (x, y, now) => [
    held?.droop && held.setpoint && solid("in force", x, y(held)),
    advised?.droop && advised.setpoint && dashed(ADVISED, x, y(advised)),
    read && points("measured", [read[now[0]]], [read[now[1]]]),
  ];
  const band = [-1, 1].map((side) => site.frequency_hz + side * site.frequency_tolerance_hz);
  return [
    chart(`${unit.name}: P-f`, traces(kw, hz, ["p_kw", "frequency_hz"]), { x: "kW", y: "Hz", levels: band }),
    chart(`${unit.name}: Q-V`, traces(kvar, pu, ["q_kvar", "v_pu"]), {
      x: "kvar",
      y: "pu",
      levels: [bus.v_min_pu, bus.v_max_pu],
    }),
  ];
}

function curves({ unit, held, advised, read }) {
  const both = (title, key, y, measured) => {
    const volts = [held, advised].flatMap((own) => own?.curves?.[key] ?? []).map(([v]) => v);
    const [low, high] = [Math.min(0.9, ...volts) - 0.01, Math.max(1.1, ...volts) + 0.01];
    // A curve is flat beyond its outer corners.
    const trace = (style, name, corners) => {
      if (!corners) return null;
      const whole = [[low, corners[0][1]], ...corners, [high, corners.at(-1)[1]]];
      return style(
        name,
        whole.map(([v]) => v),
        whole.map(([, power]) => power),
      );
    };
    const traces = [
      trace(solid, "in force", held?.curves?.[key]),
      trace(dashed, ADVISED, advised?.curves?.[key]),
      read && points("measured", [read.v_pu], [read[measured]]),
    ];
    return chart(`${unit.name}: ${title}`, traces, { x: "voltage, pu", y });
  };
  return [both("volt-var", "volt_var", "kvar", "q_kvar"), both("volt-watt", "volt_watt", "most kW", "p_kw")];
}

function summary(site, rows) {
  const corners = (own, key) => own?.curves?.[key].map(([v]) => fixed(v, 3)).join("  ");
  const pair = (title, cell) => [
    number(`${title}, in force`, ({ held }) => cell(held)),
    number(`${title}, advised`, ({ advised }) => cell(advised)),
  ];
  const settings = site.designs
    ? [pair("Volt-var pu", (own) => corners(own, "volt_var")), pair("Volt-watt pu", (own) => corners(own, "volt_watt"))]
    : [pair("Hz/kW", (own) => figure(own?.droop?.hz_per_kw)), pair("V/kvar", (own) => figure(own?.droop?.v_per_kvar))];
  return table([text("Unit", ({ unit }) => unit.name), ...settings.flat()], rows);
}

export const droops = (unit) => ["grid-forming", "machine", "curves"].includes(unit.kind);

export function droop() {
  let chosen;
  return (site, { latest, commanded, measurements }) => {
    const rows = site.units.filter(droops).map((unit) => ({
      unit,
      held: commanded[unit.name],
      advised: latest?.status === "accepted" ? latest.units[unit.name] : null,
      read: measurements?.units[unit.name],
    }));
    const one = rows.find(({ unit }) => unit.name === chosen) ?? rows[0];
    const names = rows.map(({ unit }) => unit.name);
    const curved = one.unit.kind === "curves";
    return [
      row(
        select("Unit", names, { chosen: one.unit.name, choose: (name) => (chosen = name) }),
        curved
          ? note("Volt-watt is a ceiling: output lies under it when the sun gives less.")
          : note(
              "Dotted lines are limits. The lines hold behind the unit's coupling, so a measurement lies a little off.",
            ),
      ),
      columns(curved ? curves(one) : lines(site, one)),
      panel("All units", summary(site, rows)),
    ];
  };
}
