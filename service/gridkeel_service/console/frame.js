// What surrounds every view: the mode, the commands, the tabs, and whatever is abnormal.

import { approve, changeMode, dispatchNow, reload } from "./commands.js";
import { demoBar } from "./disturb.js";
import { h } from "./dom.js";
import { clock, sentence, zone } from "./format.js";
import { isOperator, logOut, session } from "./session.js";
import { serviceTime, staleness } from "./stream.js";
import { bad, button, warn } from "./widgets.js";

function alarmSummary(alarms) {
  const fresh = alarms.filter((alarm) => !alarm.acknowledged).length;
  if (!alarms.length) return h("span", { class: "note" }, "No alarms");
  const count = `${alarms.length} ${alarms.length > 1 ? "alarms" : "alarm"}`;
  const urgent = alarms.some((alarm) => !alarm.acknowledged && !alarm.cleared);
  return h("a", { href: "#alarms" }, (urgent ? bad : warn)(fresh ? `${count}, ${fresh} new` : count));
}

/** A simulated day runs on a calendar of its own, which is the one that cycles and plans are stamped with. */
function clocks({ latest, time, cycle_age_s }) {
  const apart = latest && Math.abs(Date.parse(time) - 1000 * cycle_age_s - Date.parse(latest.time)) > 120_000;
  return `Live, ${clock(serviceTime())} ${zone()}${apart ? `; the site's calendar is at ${clock(latest.time)}` : ""}`;
}

function commands(state, stale) {
  const off = Boolean(stale) || !state.latest?.approvable || state.latest.mode !== state.mode;
  return [
    state.mode === "advise" && button("Approve…", () => approve(state), { off }),
    button("Mode…", changeMode),
    button("Dispatch now…", dispatchNow),
    button("Reload site…", reload),
  ];
}

export function frame(tabs, current, content) {
  const { site, state, who } = session;
  const stale = staleness();
  const tab = ({ name, title }) =>
    h("a", { key: name, href: `#${name}`, "aria-current": name === current && "page" }, title);
  const overridden = state.overrides.length > 0 && warn(`${state.overrides.length} overridden`);
  const top = h(
    "div",
    { class: "row" },
    h("h1", null, site.name),
    h("strong", { class: "mode", "aria-label": "Mode" }, sentence(state.mode)),
    h("span", { role: "status" }, alarmSummary(state.alarms)),
    overridden && h("a", { href: "#units" }, overridden),
    h("span", { class: "spacer" }),
    isOperator() && commands(state, stale),
    h("span", { class: "note" }, `${who.name} (${who.role})`),
    button("Log out", () => logOut()),
  );
  const time = h("span", { class: "note" }, stale ? "Not live" : clocks(state));
  // Only the headline is announced: the rest changes every second.
  const banners = [
    stale && h("p", { class: "banner" }, h("strong", { role: "alert" }, "▲ STALE DATA"), " ", stale),
    !state.leading &&
      h("p", { role: "status" }, warn("STANDBY"), " This instance writes nothing. Commands go to the leader, if any."),
    state.demo_tripped &&
      h("p", { role: "alert" }, bad(`The plant has blacked out: ${state.demo_tripped}. Restore it.`)),
  ];
  const nav = h("nav", { "aria-label": "Views" }, tabs.map(tab), h("span", { class: "spacer" }), time);
  const notice = h("span", { role: "status", class: "notice" }, session.notice);
  return [
    h("header", null, top, nav, banners),
    h("main", { key: `${site.digest} ${current}`, class: stale && "stale" }, content),
    h("footer", { class: "row" }, notice, h("span", { class: "spacer" }), state.demo && isOperator() && demoBar(state)),
  ];
}
