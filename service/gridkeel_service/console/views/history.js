// A line for each cycle. The list stands still, so that a row does not move as it is clicked.

import { query } from "../api.js";
import { h } from "../dom.js";
import { fixed, instant, moment, money } from "../format.js";
import { pager } from "../pager.js";
import { outcome } from "../result.js";
import { redraw, session } from "../session.js";
import { csvButton, cycleLink, field, number, panel, select, table, text } from "../widgets.js";
import { cycle } from "./cycle.js";

const TITLES = [
  text("Cycle", (own) => cycleLink(own.id)),
  text("Time", (own) => moment(own.time)),
  text("Mode", (own) => own.mode),
  text("Outcome", outcome),
  number("Cost per hour", (own) => money(own.cost_per_h)),
  number("Took, s", (own) => fixed(own.seconds, 2)),
  text("Reason", (own) => own.reason),
];
const KINDS = [
  ["false", "All cycles"],
  ["true", "Not accepted"],
];
const EXPORTS = [
  [1, "1 hour"],
  [24, "1 day"],
  [168, "7 days"],
];

export function history() {
  const [log, evidence] = [pager("history"), cycle()];
  let [troubled, until, hours] = ["false", "", 1];

  function onchange({ target }) {
    until = target.validity.valid ? target.value : "";
    redraw();
  }

  function exported() {
    const end = until ? instant(until) : null;
    const since = new Date(Date.parse(end ?? session.state.latest?.time ?? session.state.time) - 3_600_000 * hours);
    return `history.csv?${query({ since: since.toISOString(), until: end })}`;
  }

  return (site, state, id) => {
    if (/^\d+$/.test(id)) return evidence(Number(id), state);
    const range = { min: "1970-01-02T00:00", max: "9999-01-01T00:00" };
    const controls = [
      select("Show", KINDS, { chosen: troubled, choose: (kind) => (troubled = kind) }),
      field("Up to", h("input", { type: "datetime-local", value: until, onchange, ...range })),
      h("span", { class: "spacer" }),
      select("Span of the CSV", EXPORTS, { chosen: hours, choose: (span) => (hours = Number(span)) }),
      csvButton(exported, "history.csv"),
    ];
    const filter = { troubled, until: until ? instant(until) : null };
    const draw = (page) => table(TITLES, page, { key: (own) => own.id, empty: "No such cycle is stored." });
    return panel("Cycles", log({ filter, controls, draw }));
  };
}
