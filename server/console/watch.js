// Follows the cluster for as long as the console is open, and notes what changes.

import { Refusal, repeat, send } from "./api.js";
import { badge, counted, fill, find, html } from "./dom.js";

/**
 * @typedef {{id: number, url: string, zone: string | null, state: string}} Member
 * @typedef {{id: number, primary: number | null, term: number, replicas: number[]}} Shard
 * @typedef {{shard: number | null, from: number[], to: number[], state: string, sent_bytes: number}} Move
 * @typedef {object} Cluster
 * @property {number} node
 * @property {boolean} settled
 * @property {number | null} meta_primary
 * @property {number} meta_term
 * @property {Member[]} nodes
 * @property {Shard[]} shards
 * @property {Move[]} [moves]
 * @typedef {"good" | "warning" | "bad" | "plain"} Tone
 * @typedef {{time: Date, text: string, tone: Tone}} Change
 */

const PAUSE_MS = 500;
const PATIENCE_MS = 10_000;
const CHANGES_KEPT = 100;

/** @type {{cluster: Cluster | null, changes: Change[]}} Changes come newest first. */
export const seen = { cluster: null, changes: [] };
/** Fires `change` when `seen` does. */
export const news = new EventTarget();

/**
 * @param {Cluster} cluster
 * @returns {[string, Tone]}
 */
export function health(cluster) {
  const down = cluster.nodes.filter((node) => node.state === "down").length;
  if (groups(cluster).some((group) => group.primary === null)) return ["No primary", "bad"];
  if (down > 0) return [`${counted(down, "node")} down`, "warning"];
  return cluster.settled ? ["Healthy", "good"] : ["Settling", "warning"];
}

/** @param {Cluster} cluster */
function groups({ shards, meta_primary, meta_term }) {
  const named = shards.map(({ id, primary, term }) => ({ name: `shard ${id}`, primary, term }));
  return [...named, { name: "the meta group", primary: meta_primary, term: meta_term }];
}

/**
 * @param {Cluster} before
 * @param {Cluster} after
 * @returns {Generator<[string, Tone]>}
 */
function* differences(before, after) {
  for (const { id, state } of after.nodes) {
    const former = before.nodes.find((node) => node.id === id)?.state;
    const tone = state === "up" ? "good" : state === "down" ? "bad" : "warning";
    if (state !== former) yield [`Node ${id} is ${state}`, tone];
  }
  for (const { id } of before.nodes) {
    if (!after.nodes.some((node) => node.id === id)) yield [`Node ${id} has left`, "plain"];
  }
  const formers = new Map(groups(before).map((group) => [group.name, group]));
  for (const { name, primary, term } of groups(after)) {
    const former = formers.get(name);
    if (!former) yield [`A split made ${name}`, "plain"];
    else if (primary === null) {
      if (former.primary !== null) yield [`No primary answers for ${name}`, "bad"];
    } else if (term > former.term)
      yield [`Node ${primary} was elected primary of ${name} in term ${term}`, "good"];
    else if (former.primary === null) yield [`Node ${primary} answers for ${name} in term ${term}`, "good"];
  }
}

/**
 * The console of another node.
 * @param {Member} node
 */
export function consoleLink({ url }) {
  return /^https?:\/\//.test(url) ? html("a", { href: url, rel: "noreferrer" }, url) : html("span", {}, url);
}

export function watchCluster() {
  const [status, outage] = [find("#health", HTMLElement), find("#outage", HTMLElement)];
  let shown = "";

  /** @param {Cluster} cluster */
  const accept = (cluster) => {
    for (const [text, tone] of seen.cluster ? differences(seen.cluster, cluster) : []) {
      seen.changes.unshift({ time: new Date(), text, tone });
    }
    seen.changes.splice(CHANGES_KEPT);
    seen.cluster = cluster;
    fill(status, html("span", { class: "quiet" }, `Node ${cluster.node}`), badge(...health(cluster)));
    news.dispatchEvent(new Event("change"));
  };

  /** @param {unknown} error */
  const lament = (error) => {
    const others = seen.cluster?.nodes.filter((node) => node.id !== seen.cluster?.node) ?? [];
    const cause = error instanceof Refusal ? `${error.message}.` : "This node does not answer.";
    const links = others.slice(0, 5).flatMap((node) => [" ", consoleLink(node)]);
    fill(outage, `${cause} What is shown may be out of date.`, links.length > 0 && " Try", ...links);
    fill(status, badge("No answer", "bad"));
  };

  repeat(PAUSE_MS, async () => {
    try {
      const text = await (await send(["cluster"], { patience: PATIENCE_MS })).text();
      // Drawing only what is new leaves the focus and a selection where they are.
      if (text !== shown) accept(JSON.parse(text));
      [shown, outage.hidden] = [text, true];
    } catch (error) {
      if (outage.hidden) lament(error);
      [shown, outage.hidden] = ["", false];
    }
  });
}
