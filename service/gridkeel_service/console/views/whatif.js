// Solve under other loads, outages or margins, touching nothing.

import { send } from "../api.js";
import { h } from "../dom.js";
import { clock, fixed, money, sentence, signed } from "../format.js";
import { advice, brokenLimits, busesTable, checksTable, why } from "../result.js";
import { redraw, session } from "../session.js";
import {
  bad,
  columns,
  facts,
  note,
  number,
  numberField,
  numbersIn,
  panel,
  row,
  select,
  table,
  text,
} from "../widgets.js";

const MARGINS = {
  decay_rate_per_s: "Decay rate, 1/s",
  damping_ratio_min: "Damping ratio",
  singular_value_min: "Singular value",
};

async function ask(form) {
  const load = numbersIn(form, ["p_kw"]);
  if (Boolean(load) !== Boolean(form.get("load"))) throw new Error("Give both a load and its kW, or neither.");
  return send("POST", "what-if", {
    load_scale: form.get("percent") / 100,
    loads: load ? { [form.get("load")]: load } : {},
    trip: form.getAll("trip"),
    open: form.getAll("open"),
    margins: numbersIn(form, Object.keys(MARGINS)),
  });
}

function ticks(legend, name, elements) {
  const tick = (own) =>
    h("label", { class: "choice" }, h("input", { type: "checkbox", name, value: own.name }), own.name);
  return h("fieldset", null, h("legend", null, legend), h("div", { class: "row ticks" }, elements.map(tick)));
}

function fields(site) {
  const label = site.designs ? "All loads, % of forecast" : "All loads, % of now";
  const scale = numberField(label, "percent", { value: 100, required: true });
  if (site.designs) return row(scale, note("This designs curves anew, for the window of the present design."));
  const margin = ([name, label]) => numberField(label, name, { placeholder: "the site's" });
  return [
    row(
      scale,
      select("But this load", [["", "none"], ...site.loads.map((load) => load.name)], { name: "load" }),
      numberField("is at, kW", "p_kw"),
      Object.entries(MARGINS).map(margin),
    ),
    columns(ticks("Units tripped", "trip", site.units), ticks("Lines open", "open", site.lines)),
  ];
}

/** `base` is the latest dispatch at the time of asking. */
function drawAnswer({ result, base }) {
  const against = (value, was, decimals) => (value == null || was == null ? "" : signed(value - was, decimals));
  const accepted = result.status === "accepted";
  const change = against(result.cost_per_h, base?.cost_per_h, 3);
  const titles = [
    text("Unit", ([name]) => name),
    number("kW", ([, unit]) => fixed(unit.p_kw)),
    base && number("Change", ([name, unit]) => against(unit.p_kw, base?.units[name]?.p_kw, 1)),
    number("kvar", ([, unit]) => fixed(unit.q_kvar)),
    base && number("Change", ([name, unit]) => against(unit.q_kvar, base?.units[name]?.q_kvar, 1)),
  ];
  return columns(
    panel(
      "Answer",
      facts([
        ["Result", accepted ? "A safe dispatch exists" : bad(sentence(result.status))],
        result.reason && ["Because", result.reason],
        ...advice(result),
        accepted && ["Cost per hour", [money(result.cost_per_h), change && ` (${change})`]],
        accepted && base && ["Changes are against", `cycle ${base.id}, at ${clock(base.time)}`],
      ]),
      accepted ? table(titles, Object.entries(result.units)) : brokenLimits(result),
    ),
    result.checks.length > 0 && panel("Margins and limits", checksTable(result.checks, result.explanation)),
    accepted && [panel("Why this dispatch", why(result)), panel("Buses", busesTable(result))],
  );
}

export function whatIf() {
  let answer = {};

  async function onsubmit(event) {
    event.preventDefault();
    if (answer.busy) return;
    // A design's cost and outputs are those of one step of its window, which need not be the same in both.
    const latest = session.site.designs ? null : session.state.latest;
    const asked = ask(new FormData(event.target));
    answer = { busy: true };
    redraw();
    answer = await asked.then(
      (result) => ({ result, base: latest?.status === "accepted" ? latest : null }),
      (error) => ({ error }),
    );
    redraw();
  }

  return (site) => {
    const solve = h("button", { class: "primary", "aria-disabled": answer.busy }, answer.busy ? "Solving…" : "Solve");
    const form = h("form", { onsubmit }, fields(site), row(solve, note("Nothing is sent to the plant.")));
    const problem = answer.error && h("p", null, bad(sentence(answer.error.message)));
    return [panel("What if", form), h("div", { role: "status" }, problem, answer.result && drawAnswer(answer))];
  };
}
