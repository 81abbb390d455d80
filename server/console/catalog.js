// The names of the collections, tables, graphs and datasets.

import { read } from "./api.js";
import { field, items, plain } from "./json.js";

/** @typedef {"collections" | "tables" | "graphs" | "rdf"} Model */

const MAX_NAMES = 10_000;

/**
 * @param {Model} model
 * @param {AbortSignal} signal
 */
export async function names(model, signal) {
  /** @type {string[]} */
  const found = [];
  /** @type {unknown} */
  let cursor = "";
  while (typeof cursor === "string" && found.length < MAX_NAMES) {
    const page = await read([model], { options: { cursor }, signal });
    const entries = items(field(page, model === "rdf" ? "datasets" : model));
    found.push(...entries.map((entry) => plain(field(entry, "name"))));
    cursor = field(page, "cursor");
  }
  return { found, isWhole: typeof cursor !== "string" };
}
