// Numbers and times as text.

import { session } from "./session.js";

export const NONE = "–";
const DECIMALS = { pu: 3, Hz: 3, kW: 1, kvar: 1, kVA: 1, A: 1, "%": 1 };

export function fixed(value, decimals = 1) {
  if (value == null) return NONE;
  const text = value.toFixed(decimals);
  return Number(text) === 0 ? text.replace("-", "") : text;
}

export const signed = (value, decimals) => fixed(value, decimals).replace(/^(?=[\d.]*[1-9])/, "+");
export const figure = (value) => (value == null ? NONE : String(Number(value.toPrecision(4))));
export const percent = (part, decimals = 0) => (part == null ? NONE : `${fixed(100 * part, decimals)} %`);
export const money = (value) => fixed(value, Math.abs(value) < 10 ? 3 : 2);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const words = (name) => sentence(name.replaceAll("-", " "));

export function quantity(value, unit) {
  if (value == null) return NONE;
  return `${unit in DECIMALS ? fixed(value, DECIMALS[unit]) : figure(value)} ${unit === "1/s" ? "/s" : (unit ?? "")}`.trim();
}

export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.floor(seconds))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

/** Nested settings on one line, leaving out what is not set. */
export function settings(fields) {
  const given = Object.entries(fields).filter(([, value]) => value != null && value !== false);
  const part = ([name, value]) => {
    if (value === true) return name.replaceAll("_", " ");
    return typeof value === "object" ? `${name} (${settings(value)})` : `${name}: ${value}`;
  };
  return given.map(part).join(", ");
}

const OWN_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const formats = new Map();

export const zone = () => session.site.timezone ?? OWN_ZONE;

/** As 2027-06-21 08:00:00, which is how Swedish writes it and Plotly reads it. */
export function moment(time) {
  if (time == null) return NONE;
  if (!formats.has(zone())) {
    formats.set(
      zone(),
      new Intl.DateTimeFormat("sv-SE", { dateStyle: "short", timeStyle: "medium", timeZone: zone() }),
    );
  }
  return formats.get(zone()).format(new Date(time));
}

export const clock = (time) => moment(time).slice(-8);

/** The reverse of `moment`, for the value of a datetime-local field. */
export function instant(local) {
  const asUtc = Date.parse(`${local}Z`);
  const offset = (time) => Date.parse(`${moment(time).replace(" ", "T")}Z`) - time;
  return new Date(asUtc - offset(asUtc - offset(asUtc))).toISOString();
}
