// The open transactions of the whole cluster, and who waits for whom.

import { repeat, send } from "./api.js";
import { badge, button, card, counted, fill, html, problem, row, table } from "./dom.js";

/**
 * @typedef {object} Transaction
 * @property {string} id
 * @property {number} node
 * @property {string | null} [token]
 * @property {string} state
 * @property {string} isolation
 * @property {string} locking
 * @property {boolean} read_only
 * @property {boolean} single_request
 * @property {number} open_ms
 * @property {number} idle_ms
 * @property {number} written_bytes
 * @property {number} locks
 * @property {string[]} waits_for
 * @typedef {{transactions: Transaction[], cursor: string | null, unreachable: number[]}} Listing
 */

const PAUSE_MS = 1000;
const MAX_SHOWN = 500;
const HEADINGS = [
  "Transaction",
  "State",
  "Kind",
  "Token",
  "Open",
  "Idle",
  "Written",
  "Locks",
  "Waits for",
  "Blocks",
];

/** @param {number} milliseconds */
function duration(milliseconds) {
  return milliseconds < 120_000
    ? `${(milliseconds / 1000).toFixed(1)} s`
    : `${Math.floor(milliseconds / 60_000)} min`;
}

/**
 * @param {Transaction} it
 * @param {Transaction[]} all
 */
function cells(it, all) {
  const blocked = all.filter((other) => other.waits_for.includes(it.id)).length;
  const kind = [
    it.isolation.replace("_", " "),
    it.locking,
    it.read_only && "read-only",
    it.single_request && "one request",
  ];
  return [
    html("code", {}, it.id),
    badge(it.state, it.state === "waiting" ? "warning" : it.state === "idle" ? "plain" : "good"),
    kind.filter(Boolean).join(", "),
    it.token ?? "–",
    duration(it.open_ms),
    duration(it.idle_ms),
    counted(it.written_bytes, "byte"),
    it.locks,
    html("span", {}, ...it.waits_for.map((id) => html("code", { class: "awaited" }, id))),
    blocked > 0 && badge(counted(blocked, "other"), "bad"),
  ];
}

/** @type {import("./main.js").Page} */
export function showTransactions(parent, leaving) {
  const listing = table("Open transactions", [...HEADINGS, "Action"], []);
  const [remarks, outcome] = [html("div"), html("div", { role: "status" })];
  fill(parent, card("Open transactions", outcome, html("div", { class: "records" }, listing), remarks));
  /** @type {Map<string, HTMLTableRowElement>} Rows last, so that a button keeps its focus. */
  const rows = new Map();

  /** @param {string} id */
  const abort = async (id) => {
    if (!confirm(`Abort transaction ${id}? Its writes are rolled back.`)) return;
    try {
      await send(["transactions", id], { method: "DELETE" });
      fill(outcome, html("p", { class: "note" }, `Transaction ${id} is aborted.`));
    } catch (error) {
      fill(outcome, problem(error));
    }
  };

  /** @param {Listing} page */
  const draw = ({ transactions, cursor, unreachable }) => {
    const open = new Set(transactions.map(({ id }) => id));
    for (const [id, ended] of rows) if (!open.has(id) && rows.delete(id)) ended.remove();
    for (const transaction of transactions) {
      const { id } = transaction;
      let line = rows.get(id);
      if (!line) {
        line = row(
          ...HEADINGS.map(() => ""),
          button("Abort", () => abort(id), { "aria-label": `Abort ${id}` }),
        );
        rows.set(id, listing.tBodies[0].appendChild(line));
      }
      for (const [index, content] of cells(transaction, transactions).entries()) {
        const fresh = html("td", {}, content);
        if (!fresh.isEqualNode(line.cells[index])) line.cells[index].replaceWith(fresh);
      }
    }
    fill(
      remarks,
      transactions.length === 0 && html("p", { class: "quiet" }, "No transaction is open."),
      cursor && html("p", { class: "quiet" }, `These are the oldest ${transactions.length}.`),
      unreachable.length > 0 &&
        html("p", { class: "problem" }, `Missing: those of node ${unreachable.join(", ")}.`),
    );
  };

  const refresh = async () => {
    try {
      draw(
        await (await send(["transactions"], { options: { limit: `${MAX_SHOWN}` }, signal: leaving })).json(),
      );
    } catch (error) {
      fill(remarks, problem(error));
    }
  };
  repeat(PAUSE_MS, refresh, leaving);
}
