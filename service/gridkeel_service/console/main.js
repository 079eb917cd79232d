// Start the console, and draw the view that the address names.

import { patch } from "./dom.js";
import { frame } from "./frame.js";
import { logIn, loginPage, tokenFromLink } from "./login.js";
import { changes, session, token } from "./session.js";
import { staleness } from "./stream.js";
import { alarms } from "./views/alarms.js";
import { audit } from "./views/audit.js";
import { droop, droops } from "./views/droop.js";
import { history } from "./views/history.js";
import { overview } from "./views/overview.js";
import { stability } from "./views/stability.js";
import { storage } from "./views/storage.js";
import { trends } from "./views/trends.js";
import { units } from "./views/units.js";
import { whatIf } from "./views/whatif.js";

// `open()` returns the function that draws the view, which keeps its own state for as long as the view is open.
const VIEWS = [
  { name: "overview", title: "Overview", open: () => overview },
  { name: "units", title: "Units", open: () => units },
  { name: "trends", title: "Trends", open: trends },
  { name: "stability", title: "Stability", open: () => stability },
  { name: "droop", title: "Droop curves", open: droop, offered: (site) => site.units.some(droops) },
  { name: "storage", title: "Storage plan", open: storage, offered: (site) => site.plans },
  { name: "what-if", title: "What-if", open: whatIf },
  { name: "alarms", title: "Alarms", open: alarms },
  { name: "history", title: "History", open: history },
  { name: "audit", title: "Audit", open: audit },
];

let opened = null;

function draw() {
  const { site, state } = session;
  const root = document.getElementById("app");
  if (!state) {
    opened = null;
    document.title = "gridkeel";
    return patch(root, loginPage());
  }
  const [name, argument] = location.hash.slice(1).split("/");
  const tabs = VIEWS.filter((view) => view.offered?.(site) ?? true);
  const view = tabs.find((own) => own.name === name) ?? tabs[0];
  if (opened?.view !== view || opened.site !== site) opened = { view, site, draw: view.open() };
  document.title = `${staleness() ? "STALE · " : ""}${view.title} · ${site.name} · gridkeel`;
  patch(root, frame(tabs, view.name, opened.draw(site, state, argument)));
}

function arrive(kept) {
  const secret = tokenFromLink() ?? kept;
  if (secret) logIn(secret);
  draw();
}

changes.addEventListener("change", draw);
addEventListener("hashchange", () => arrive(null));
addEventListener("resize", draw);
setInterval(draw, 1000); // ages go on when nothing arrives
arrive(token());
