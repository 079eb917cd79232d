// Requests to the REST API.

import { logOut, redraw, token } from "./session.js";

class Problem extends Error {
  constructor(status, { detail, result }) {
    const where = (own) => own.loc.slice(1).join(".");
    const line = (own) => (own.msg ? [where(own), own.msg.replace("Value error, ", "")].filter(Boolean).join(": ") : own);
    super([detail].flat().map(line).join("\n"));
    Object.assign(this, { status, result });
  }
}

export async function request(path, { method = "GET", body, signal } = {}) {
  const secret = token();
  const headers = { Authorization: `Bearer ${secret}`, ...(body && { "Content-Type": "application/json" }) };
  let response;
  try {
    response = await fetch(`api/v1/${path}`, {
      method,
      headers,
      signal,
      body: JSON.stringify(body),
      cache: "no-store",
    });
  } catch {
    throw new Problem(0, { detail: "The service does not answer." });
  }
  if (response.ok) return response;
  if (response.status === 401 && secret && secret === token()) logOut("This token is not valid, or has been revoked.");
  const answer = await response.json().catch(() => ({}));
  throw new Problem(response.status, { detail: `The service answered ${response.status}.`, ...answer });
}

export async function send(method, path, body) {
  const response = await request(path, { method, body });
  return response.status === 204 ? null : response.json();
}

export const get = (path) => send("GET", path);

export function query(parameters) {
  const pairs = Object.entries(parameters).flatMap(([name, values]) => [values].flat().map((value) => [name, value]));
  return new URLSearchParams(pairs.filter(([, value]) => value != null));
}

/**
 * Data for a view to draw: the returned function gives `{ data, error }` at once, and fetches when `path` or `version`
 * has changed, one request at a time. The last answer stays on show meanwhile, unless `subject` has changed too.
 */
export function remote() {
  let asked;
  let busy = false;
  let answer = {};
  return (path, version = "", subject = path) => {
    if (!busy && asked !== `${path} ${version}`) {
      [asked, busy] = [`${path} ${version}`, true];
      get(path)
        .then((data) => (answer = { subject, data }))
        .catch((error) => (answer = { subject, error }))
        .finally(() => {
          busy = false;
          redraw();
        });
    }
    return answer.subject === subject ? answer : {};
  };
}

/** A plain link could not carry the token. */
export async function download(path, name) {
  const address = URL.createObjectURL(await (await request(path)).blob());
  Object.assign(document.createElement("a"), { href: address, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60_000);
}
