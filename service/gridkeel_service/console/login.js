// Logging in, by the form or by a link that carries the token.

import { get } from "./api.js";
import { h } from "./dom.js";
import { changes, keepToken, logOut, redraw, session, token } from "./session.js";
import { follow } from "./stream.js";
import { bad, field, note } from "./widgets.js";

const RETRY_MS = 2000;

/** Take the token out of the address, where it would be bookmarked or seen on a wall. Null if there is none. */
export function tokenFromLink() {
  const found = location.hash.match(/^#token=(.*)/)?.[1];
  if (found === undefined) return null;
  history.replaceState(null, "", `${location.pathname}#overview`);
  return new URLSearchParams(`token=${found.replaceAll("+", "%2B")}`).get("token");
}

export async function logIn(secret) {
  logOut();
  if (!/^[ -~]+$/.test(secret)) return logOut("This is not a token.");
  keepToken(secret);
  const stop = new AbortController();
  changes.addEventListener("logout", () => stop.abort(), { once: true });
  while (!stop.signal.aborted) {
    const who = await get("me").catch(() => null);
    if (stop.signal.aborted) return;
    if (who?.role === "controller") return logOut("This is a controller's token. Use a viewer's or an operator's.");
    if (who) {
      session.who = who;
      return follow(stop.signal);
    }
    await new Promise((resume) => setTimeout(resume, RETRY_MS));
  }
}

export function loginPage() {
  const onsubmit = (event) => {
    event.preventDefault();
    logIn(new FormData(event.target).get("token").trim());
    redraw();
  };
  const input = h("input", { name: "token", type: "password", required: true, autofocus: true, autocomplete: "off" });
  const form = h(
    "form",
    { onsubmit },
    field("Token", input),
    h("button", { class: "primary" }, "Log in"),
    h(
      "p",
      { role: "alert" },
      session.loginProblem && bad(session.loginProblem),
      token() && "Connecting… ",
      session.notice,
    ),
    note("To make one: ", h("code", null, "gridkeel token add SITE NAME --role operator")),
  );
  return h("main", { key: "login", class: "login panel" }, h("h1", null, "gridkeel"), form);
}
