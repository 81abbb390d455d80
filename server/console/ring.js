// The ring: each shard is an arc in its primary's colour, with a band inside for each replica.

import { colour, counted, svg } from "./dom.js";
import { health } from "./watch.js";

/** @import { Cluster, Shard } from "./watch.js" */

export const RING_SIZE = 4096;
const RADIUS = 158;
const FIRST_BAND_RADIUS = 131;
const BAND_STEP = 8;
/** An arc with fewer positions has no room for text. */
const LABELLED_SIZE = 128;

/**
 * A shard is named by its first position, and ends where the next begins.
 * @param {Cluster} cluster
 */
export function arcs({ shards }) {
  return shards.map((shard, index) => ({ ...shard, end: shards[index + 1]?.id ?? RING_SIZE }));
}

/** @param {number} id */
export function nodeColour(id) {
  return colour(id - 1);
}

/**
 * @param {number} position
 * @param {number} radius
 */
function point(position, radius) {
  const angle = (2 * Math.PI * position) / RING_SIZE;
  return { x: (radius * Math.sin(angle)).toFixed(2), y: (-radius * Math.cos(angle)).toFixed(2) };
}

/**
 * @param {Shard & {end: number}} shard
 * @param {number} radius
 * @param {string} style
 */
function band({ id, end }, radius, style) {
  const gap = Math.min(8, (end - id) / 8);
  const [from, to] = [point(id + gap, radius), point(end - gap, radius)];
  const isLong = end - id - 2 * gap > RING_SIZE / 2;
  const d = `M ${from.x} ${from.y} A ${radius} ${radius} 0 ${Number(isLong)} 1 ${to.x} ${to.y}`;
  return svg("path", { d, class: style });
}

/**
 * @param {Shard & {end: number}} shard
 * @param {Set<number>} down
 */
function drawShard(shard, down) {
  const { id, end, primary, term, replicas } = shard;
  const led = primary === null ? "no primary" : `primary ${primary}`;
  const copies = replicas.map((node, index) => {
    const style = `replica ${down.has(node) ? "absent" : nodeColour(node)}`;
    return band(shard, FIRST_BAND_RADIUS - index * BAND_STEP, style);
  });
  const [middle, hasRoom] = [(id + end) / 2, end - id >= LABELLED_SIZE];
  return svg(
    "g",
    {},
    svg("title", {}, `Shard ${id}: ${led} in term ${term}; replicas ${replicas.join(", ")}`),
    band(shard, RADIUS, `arc ${primary === null ? "leaderless" : nodeColour(primary)}`),
    ...copies,
    hasRoom && svg("text", { ...point(middle, RADIUS), class: "on-arc" }, primary ?? "?"),
    hasRoom && svg("text", { ...point(id, RADIUS + 37), class: "position" }, id),
  );
}

/** @param {Cluster} cluster */
export function drawRing(cluster) {
  const down = new Set(cluster.nodes.filter((node) => node.state === "down").map((node) => node.id));
  const [state, tone] = health(cluster);
  const size = `${counted(cluster.shards.length, "shard")} on ${counted(cluster.nodes.length, "node")}`;
  return svg(
    "svg",
    { class: "ring", viewBox: "-215 -205 430 410", role: "img", "aria-label": `The ring: ${size}` },
    ...arcs(cluster).map((shard) => drawShard(shard, down)),
    svg("text", { y: -8, class: `state ${tone}` }, state),
    svg("text", { y: 18, class: "size" }, size),
  );
}
