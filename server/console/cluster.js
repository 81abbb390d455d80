// The page of the ring, the nodes and the shards.

import { badge, card, fill, html, row, table } from "./dom.js";
import { RING_SIZE, arcs, drawRing, nodeColour } from "./ring.js";
import { consoleLink, news, seen } from "./watch.js";

/** @import { Cluster, Move } from "./watch.js" */

/**
 * @param {Cluster} cluster
 * @param {number} id
 */
function chip(cluster, id) {
  const isDown = cluster.nodes.some((node) => node.id === id && node.state === "down");
  const title = `Node ${id}${isDown ? ", down" : ""}`;
  return html("span", { class: `chip ${isDown ? "absent" : nodeColour(id)}`, title }, id);
}

/**
 * @param {Cluster} cluster
 * @param {number[]} ids
 */
function chips(cluster, ids) {
  return html("span", {}, ...ids.map((id) => chip(cluster, id)));
}

/** @param {Cluster} cluster */
function nodes(cluster) {
  const rows = cluster.nodes.map((node) =>
    row(
      chip(cluster, node.id),
      badge(node.state, node.state === "up" ? "good" : node.state === "down" ? "bad" : "warning"),
      consoleLink(node),
      node.zone ?? "–",
      cluster.shards.filter((shard) => shard.primary === node.id).length,
      cluster.shards.filter((shard) => shard.replicas.includes(node.id)).length,
    ),
  );
  return table("Nodes", ["Node", "State", "Address", "Zone", "Primaries", "Replicas"], rows);
}

/** @param {Cluster} cluster */
function shards(cluster) {
  /** @param {number | null} id */
  const primary = (id) => (id === null ? badge("none", "bad") : chip(cluster, id));
  const rows = arcs(cluster).map((shard) =>
    row(
      shard.id,
      `${shard.id}–${shard.end - 1}`,
      `${((100 * (shard.end - shard.id)) / RING_SIZE).toFixed(1)}%`,
      primary(shard.primary),
      shard.term,
      chips(cluster, shard.replicas),
    ),
  );
  const meta = row("meta", "–", "–", primary(cluster.meta_primary), cluster.meta_term, "");
  return table("Shards", ["Shard", "Positions", "Share", "Primary", "Term", "Replicas"], [meta, ...rows]);
}

/**
 * @param {Cluster} cluster
 * @param {Move[]} all
 */
function moves(cluster, all) {
  const rows = all.map(({ shard, from, to, state, sent_bytes }) =>
    row(
      shard ?? "meta",
      chips(cluster, from),
      chips(cluster, to),
      state.replace("_", " "),
      `${(sent_bytes / 2 ** 20).toFixed(1)} MiB`,
    ),
  );
  return table("Moves", ["Shard", "From", "To", "State", "Sent"], rows);
}

function changes() {
  const entries = seen.changes.map(({ time, text, tone }) =>
    html("li", { class: tone }, html("time", {}, time.toLocaleTimeString("en-GB")), text),
  );
  if (entries.length === 0) return html("p", { class: "quiet" }, "None since this page was opened.");
  return html("ol", { class: "changes", "aria-label": "Changes", tabindex: 0 }, ...entries);
}

/** @type {import("./main.js").Page} */
export function showCluster(parent, leaving) {
  const legend = "Each arc is a shard, with its primary. The bands inside are its replicas.";
  const [ring, members, moving, recent, placed] = Array.from({ length: 5 }, () => html("div"));
  const movesCard = card("Moves", moving);
  fill(
    parent,
    card("Ring", ring, html("p", { class: "quiet" }, legend)),
    html("div", { class: "stack" }, card("Nodes", members), movesCard, card("Changes", recent)),
    card("Shards", placed),
  );
  /**
   * @param {HTMLElement} place
   * @param {Element} content
   */
  const update = (place, content) => content.isEqualNode(place.firstChild) || fill(place, content);
  const draw = () => {
    const { cluster } = seen;
    movesCard.hidden = !cluster?.moves?.length;
    if (!cluster) return;
    update(ring, drawRing(cluster));
    update(members, nodes(cluster));
    update(moving, moves(cluster, cluster.moves ?? []));
    update(recent, changes());
    update(placed, shards(cluster));
  };
  news.addEventListener("change", draw, { signal: leaving });
  draw();
}
