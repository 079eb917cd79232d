// The confirmation that every command goes through. It is drawn from what was true when it opened, and stays so.

import { h, patch } from "./dom.js";
import { sentence } from "./format.js";
import { brokenLimits, checksTable } from "./result.js";
import { changes, redraw, session } from "./session.js";
import { bad, row } from "./widgets.js";

changes.addEventListener("logout", () => document.querySelector("dialog")?.close());

function failure({ status, message, result }) {
  const failed = result?.checks.filter((check) => !check.passed) ?? [];
  const unknown = !status || status >= 500;
  return [
    h("p", null, bad(unknown ? "Not confirmed" : "Refused"), " ", sentence(message)),
    unknown && h("p", null, "It may still have been carried out: look at the audit trail."),
    failed.length > 0 && checksTable(failed),
    result && brokenLimits(result),
  ];
}

/** `run(formData)` gives the command, and resolves to the notice to show. If it fails, the form stays as filled in. */
export function confirm({ title, content, action, run }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  let busy = false;

  async function onsubmit(event) {
    event.preventDefault();
    if (busy) return;
    busy = true;
    draw();
    try {
      session.notice = await run(new FormData(event.target));
      dialog.close();
    } catch (error) {
      busy = false;
      if (!dialog.open) session.notice = `${action} failed: ${error.message}`;
      draw(error);
      dialog.querySelector("[role=alert]").scrollIntoView({ block: "nearest" });
    }
    redraw();
  }

  function draw(error) {
    // Cancel comes first, so that it has the focus and a second Enter does no harm.
    const buttons = row(
      h("button", { type: "button", onclick: () => dialog.close() }, busy ? "Close" : "Cancel"),
      h("button", { class: "primary", "aria-disabled": busy }, busy ? "Working…" : action),
    );
    const problem = h("div", { role: "alert" }, error && failure(error));
    patch(
      dialog,
      h("form", { onsubmit }, h("h2", null, title), h("div", { class: "body" }, content, problem), buttons),
    );
  }

  dialog.setAttribute("aria-label", title);
  dialog.onclose = () => dialog.remove();
  draw();
  dialog.showModal();
}
