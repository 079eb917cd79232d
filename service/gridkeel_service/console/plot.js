// Plots. Plotly is 5 MB, so it is loaded when the first one is drawn.

import { h } from "./dom.js";

const INK = "#23272b";
const GREY = "#737b83";
const GRID = "#dcdfe2";
export const ALARM = "#b3160f";

const shown = new Map();
let library;

function plotly() {
  library ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "console/plotly.min.js" });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => {
      library = null;
      script.remove();
      reject(new Error("The plotting library could not be loaded."));
    };
    document.head.append(script);
  });
  return library;
}

/** Plotly reads tags and entities in every text that it is given. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export const solid = (name, x, y, shape) => ({ name, x, y, mode: "lines", line: { color: INK, shape } });
export const dashed = (name, x, y, shape) => ({
  name,
  x,
  y,
  mode: "lines",
  line: { color: GREY, dash: "dash", shape },
});
export const dotted = (name, x, y) => ({ name, x, y, mode: "lines", line: { color: GREY, dash: "dot" } });
export const points = (name, x, y, marker) => ({ name, x, y, mode: "markers", marker: { color: INK, ...marker } });

/** `levels` are values of y to mark, which are also kept in view. Zoom lasts until `subject` changes. */
export function plot(title, traces, { x = "", y = "", levels = [], xaxis, yaxis, subject = title } = {}) {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const axis = (name, more) => ({
    title: { text: literal(name), standoff: 0.5 * rem },
    gridcolor: GRID,
    zeroline: false,
    automargin: true,
    ticklabelstandoff: Math.round(0.4 * rem),
    exponentformat: "none",
    ...more,
  });
  const marked = levels.filter((level) => level != null);
  const across = { type: "line", xref: "paper", x0: 0, x1: 1, line: { color: GREY, width: rem / 12, dash: "dot" } };
  const data = traces.filter(Boolean).map((trace) => ({
    ...trace,
    name: literal(trace.name),
    line: { width: rem / 7, ...trace.line },
    marker: { size: 0.7 * rem, ...trace.marker },
  }));
  const layout = {
    font: { family: "system-ui, sans-serif", size: 0.9 * rem, color: INK },
    margin: { l: 4 * rem, r: rem, t: 2 * rem, b: 2 * rem },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hoverlabel: { namelength: -1 },
    xaxis: axis(x, xaxis),
    yaxis: axis(y, yaxis),
    shapes: marked.map((level) => ({ ...across, y0: level, y1: level })),
    uirevision: subject,
  };
  const draw = (element) => show(element, JSON.stringify({ data, layout, width: element.clientWidth }));
  return h("div", { class: "plot", role: "img", "aria-label": title, draw });
}

async function show(element, figure) {
  if (shown.get(element) === figure) return;
  shown.set(element, figure);
  let Plotly;
  try {
    Plotly = await plotly();
  } catch (error) {
    shown.delete(element);
    element.textContent = error.message;
    return;
  }
  for (const old of [...shown.keys()].filter((own) => !own.isConnected)) {
    Plotly.purge(old);
    shown.delete(old);
  }
  if (shown.get(element) !== figure) return;
  if (!element.layout) element.replaceChildren();
  const { data, layout, width } = JSON.parse(figure);
  await Plotly.react(element, data, { ...layout, width, height: element.clientHeight }, { displayModeBar: false });
}
