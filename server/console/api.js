// Requests to the node that served the page.

import { parse } from "./json.js";
import { replaceToken, token } from "./token.js";

/**
 * @typedef {object} Request
 * @property {string} [method] POST if there is a body, and otherwise GET.
 * @property {Record<string, string | undefined>} [options] Empty ones are left out.
 * @property {string} [body]
 * @property {string} [accept]
 * @property {AbortSignal} [signal]
 * @property {number} [patience] In milliseconds, for each attempt.
 */

/** The server's own refusal, as opposed to its silence. */
export class Refusal extends Error {}

/**
 * @param {string[]} segments The path after /v1, not yet encoded.
 * @param {Request} [request]
 * @returns {Promise<Response>}
 */
export async function send(segments, request = {}) {
  const { method, options = {}, body, accept, signal, patience } = request;
  if (segments.some((segment) => segment === "." || segment === "..")) {
    throw new Refusal("A browser takes the names . and .. for folders. Use plait shell for these.");
  }
  const url = new URL(`v1/${segments.map(encodeURIComponent).join("/")}`, document.baseURI);
  url.username = url.password = "";
  for (const [name, value] of Object.entries(options)) if (value) url.searchParams.set(name, value);
  const bearer = token();
  const response = await fetch(url, {
    method: method ?? (body === undefined ? "GET" : "POST"),
    headers: { ...(accept && { accept }), ...(bearer && { authorization: `Bearer ${bearer}` }) },
    body,
    signal: patience ? AbortSignal.timeout(patience) : signal,
    cache: "no-store",
    // Otherwise a 401 makes the browser ask for a password itself.
    credentials: "omit",
  });
  if (response.status === 401) {
    await replaceToken(bearer);
    return send(segments, request);
  }
  if (response.ok) return response;
  const { code = response.status, detail = response.statusText } = await response.json().catch(() => ({}));
  throw new Refusal(`${code}: ${detail}`);
}

/**
 * A reply that may hold users' data, as json.js reads it.
 * @param {string[]} segments
 * @param {Request} [request]
 */
export async function read(segments, request) {
  return parse(await (await send(segments, request)).text());
}

/**
 * Runs `step` again and again until `signal` aborts, and rests while the tab is hidden.
 * @param {number} pause In milliseconds.
 * @param {() => Promise<void>} step
 * @param {AbortSignal} [signal]
 */
export async function repeat(pause, step, signal) {
  while (!signal?.aborted) {
    await step();
    do await new Promise((resolve) => setTimeout(resolve, pause));
    while (document.hidden && !signal?.aborted);
  }
}
