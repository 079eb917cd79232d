// The parts that views are made of.

import { download } from "./api.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { redraw, session } from "./session.js";

export const panel = (title, ...content) =>
  h("section", { class: "panel", key: title, "aria-label": title }, h("h2", null, title), content);
export const columns = (...panels) => h("div", { class: "columns" }, panels);
export const stack = (...panels) => h("div", { class: "stack" }, panels);
export const row = (...controls) => h("div", { class: "row" }, controls);
export const note = (...text) => h("p", { class: "note" }, text);
export const cycleLink = (id) => h("a", { href: `#history/${id}` }, id);

// The only two uses of colour. Each has a shape too.
export const bad = (text) => h("span", { class: "bad" }, "■\u00a0", text);
export const warn = (text) => h("span", { class: "warn" }, "▲\u00a0", text);

/** One that is `off` can still be focused, so that focus is not lost when a live update turns it off. */
export function button(text, onclick, { off = false, label } = {}) {
  const properties = { type: "button", "aria-label": label, "aria-disabled": off, onclick: off ? null : onclick };
  return h("button", properties, text);
}

export const field = (label, control) => h("label", null, h("span", null, label), control);

// Not type="number": browsers drop a decimal comma there without a word, and 2,5 becomes 25.
const NUMBER = {
  inputmode: "decimal",
  autocomplete: "off",
  pattern: String.raw` *[+\-]?(\d+\.?\d*|\.\d+)([eE][+\-]?\d{1,2})? *`,
  title: "A number with a decimal point and no comma, such as 2.5",
};
export const numberField = (label, name, properties) => field(label, h("input", { ...NUMBER, name, ...properties }));

/** Each option is a value, or a value and its text. */
export function select(label, options, { chosen, choose, ...properties } = {}) {
  const option = (own) => {
    const [value, text = value] = [own].flat();
    return h("option", { key: value, value, selected: value === chosen }, text);
  };
  const onchange = (event) => {
    choose?.(event.target.value);
    redraw();
  };
  return field(label, h("select", { onchange, "aria-label": label, ...properties }, options.map(option)));
}

/** The number fields among `names` that were filled in, or undefined if none was. */
export function numbersIn(form, names) {
  const given = names.filter((name) => form.get(name)).map((name) => [name, Number(form.get(name))]);
  return given.length ? Object.fromEntries(given) : undefined;
}

export const text = (title, cell) => ({ title, cell });
export const number = (title, cell) => ({ title, cell, class: "number" });

/** Columns are made by `text` and `number`, or are false. */
export function table(all, items, { key, empty = "None.", tall = false } = {}) {
  if (!items.length) return note(empty);
  const shown = all.filter(Boolean);
  const titles = shown.map((own) => h("th", { scope: "col", class: own.class }, own.title));
  const cells = (item) => shown.map((own) => h("td", { class: own.class }, own.cell(item)));
  const rows = items.map((item) => h("tr", { key: key?.(item) }, cells(item)));
  const whole = h("table", null, h("thead", null, h("tr", null, titles)), h("tbody", null, rows));
  return h("div", { class: tall ? "scroll tall" : "scroll" }, whole);
}

export function facts(pairs) {
  const fact = ([name, value]) => [h("dt", null, name), h("dd", null, value)];
  return h("dl", null, pairs.filter(Boolean).map(fact));
}

/** Draw an answer of `remote`. */
export function loaded({ data, error }, draw) {
  return data ? draw(data) : note(error ? warn(sentence(error.message)) : "Loading…");
}

export function csvButton(path, name) {
  const tell = (notice) => {
    session.notice = notice;
    redraw();
  };
  return button("Download CSV", () => {
    tell(`Fetching ${name}…`);
    download(path(), name).then(
      () => tell(`Downloaded ${name}.`),
      (error) => tell(`No ${name}: ${error.message}`),
    );
  });
}
