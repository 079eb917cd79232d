// Who did what.

import { moment, settings, words } from "../format.js";
import { pager } from "../pager.js";
import { csvButton, panel, table, text, warn } from "../widgets.js";

/** A site file's digest is known by its start. */
const brief = (line) => line.replace(/\b([0-9a-f]{12})[0-9a-f]{52}\b/g, "site file $1");

const TITLES = [
  text("Time", (entry) => moment(entry.time)),
  text("Who", (entry) => entry.actor),
  text("Action", (entry) => words(entry.action)),
  text("Subject", (entry) => brief(entry.subject)),
  text("Result", (entry) => (entry.refused ? warn("refused") : "done")),
  text("Detail", (entry) => brief(settings(entry.detail))),
];

export function audit() {
  const log = pager("audit");
  const draw = (page) => table(TITLES, page, { empty: "Nobody has done anything yet." });
  const controls = csvButton(() => "audit.csv", "audit.csv");
  return (site, state) => panel("Audit trail", log({ version: state.time, controls, draw }));
}
