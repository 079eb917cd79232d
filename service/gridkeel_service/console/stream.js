// The live state, and whether it can be believed. EventSource cannot send a token, so the stream is read with fetch.

import { get, request } from "./api.js";
import { duration } from "./format.js";
import { redraw, session } from "./session.js";

const SILENCE_MS = 6000; // three missed beats
const RETRY_MS = 1500;
const LATE_S = 4; // on top of two periods

let heard = { at: 0, cycleAge: 0, time: 0 };
let connected = false;

const silence = () => (performance.now() - heard.at) / 1000;

/** These use the service's clock and the time since it spoke, so a wrong clock on this computer does not matter. */
export const cycleAge = () => heard.cycleAge + silence();
export const serviceTime = () => heard.time + 1000 * silence();

/** Why what is on show is not the present, or else null. */
export function staleness() {
  const { period_s, measurements } = session.state;
  const late = 2 * period_s + LATE_S;
  if (!connected) return `No connection to the service for ${duration(silence())}. Trying again.`;
  if (cycleAge() > late) return `No cycle has ended for ${duration(cycleAge())}.`;
  const unread = measurements && (serviceTime() - Date.parse(measurements.time)) / 1000;
  return unread > 2 * late ? `The plant has not been read for ${duration(unread)}.` : null;
}

export async function follow(stop) {
  while (!stop.aborted) {
    try {
      await listen(stop);
    } catch (error) {
      if (error.status === 429) session.notice = error.message;
    }
    if (stop.aborted) return;
    connected = false;
    redraw();
    await new Promise((resume) => setTimeout(resume, RETRY_MS));
  }
}

async function listen(stop) {
  const attempt = new AbortController();
  const giveUp = () => attempt.abort();
  const signal = AbortSignal.any([stop, attempt.signal]);
  let watchdog = setTimeout(giveUp, SILENCE_MS);
  try {
    for await (const { name, data } of events(await request("events", { signal }))) {
      clearTimeout(watchdog);
      watchdog = setTimeout(giveUp, SILENCE_MS);
      const at = performance.now();
      if (name === "state") {
        const site = data.site === session.site?.digest ? session.site : await get("site");
        signal.throwIfAborted();
        Object.assign(session, { site, state: data });
      }
      heard = { at, cycleAge: data.cycle_age_s, time: Date.parse(data.time) };
      connected = true;
      redraw();
    }
  } finally {
    clearTimeout(watchdog);
    giveUp();
  }
}

async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (rest + chunk.value).split("\n\n");
    rest = blocks.pop();
    for (const block of blocks) {
      const [, name, data] = block.match(/^event: (\w+)\ndata: (.*)$/s) ?? [];
      if (name) yield { name, data: JSON.parse(data) };
    }
  }
}
