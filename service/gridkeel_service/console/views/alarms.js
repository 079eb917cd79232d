// The open alarms, and the log of all.

import { acknowledge } from "../commands.js";
import { NONE, moment, sentence } from "../format.js";
import { pager } from "../pager.js";
import { isOperator } from "../session.js";
import { bad, button, csvButton, note, number, panel, table, text, warn } from "../widgets.js";

/** The first message too, if more than its figures have changed. */
function message({ message: latest, first_message: first }) {
  const gist = (own) => own.replace(/\b\d[\d.e-]*/g, "");
  return [sentence(latest), first && gist(first) !== gist(latest) && note("At first: ", sentence(first))];
}

const ABOUT = [
  text("Raised", (alarm) => moment(alarm.raised)),
  text("About", (alarm) => `${alarm.kind}: ${alarm.subject}`),
  text("Message", message),
  number("Times", (alarm) => alarm.times),
];

function condition(alarm) {
  if (alarm.cleared) return warn("Cleared, new");
  return alarm.acknowledged ? warn(`Active, acknowledged by ${alarm.acknowledged_by}`) : bad("Active,\u00a0new");
}

function command(alarm) {
  const options = { off: Boolean(alarm.acknowledged), label: `Acknowledge alarm ${alarm.id}` };
  return button("Acknowledge…", () => acknowledge(alarm), options);
}

function logTable(page) {
  const seen = (alarm) => (alarm.acknowledged ? `${moment(alarm.acknowledged)} ${alarm.acknowledged_by ?? ""}` : NONE);
  const titles = [...ABOUT, text("Cleared", (alarm) => moment(alarm.cleared)), text("Acknowledged", seen)];
  return table(titles, page, { empty: "No alarm has been raised." });
}

export function alarms() {
  const log = pager("alarm-log");
  return (site, state) => {
    const open = state.alarms.toSorted((a, b) => b.id - a.id);
    const titles = [text("State", condition), ...ABOUT, isOperator() && text("Command", command)];
    // The store gets an alarm just after the stream does, so the next cycle fetches the log again.
    const version = `${state.latest?.id} ${open.map((alarm) => alarm.acknowledged)}`;
    return [
      panel("Open alarms", table(titles, open, { key: (alarm) => alarm.id, empty: "No alarm is open." })),
      panel("Alarm log", log({ version, controls: csvButton(() => "alarm-log.csv", "alarms.csv"), draw: logTable })),
    ];
  };
}
