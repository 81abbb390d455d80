// Places the vertices of a graph: all repel each other, links pull, and the moves get smaller.

/** @typedef {{x: number, y: number}} Point */

const ROUNDS = 250;
/** Holds unconnected parts together, more firmly in height because a screen is wide. */
const GRAVITY = { x: 0.25, y: 0.7 };

/**
 * The same graph always gets the same places.
 * @param {number} count
 * @param {[number, number][]} links
 * @returns {Point[]}
 */
export function layOut(count, links) {
  // A small graph has room for the captions of its links.
  const length = Math.max(70, 200 - 5 * count);
  // Parallel links pull as one.
  const pairs = [
    ...new Map(links.map(([a, b]) => [Math.min(a, b) * count + Math.max(a, b), [a, b]])).values(),
  ];
  const points = Array.from({ length: count }, (_, index) => {
    const [radius, angle] = [length * Math.sqrt(index), index * Math.PI * (3 - Math.sqrt(5))];
    return { x: radius * Math.cos(angle), y: radius * Math.sin(angle) };
  });
  for (let round = 0; round < ROUNDS; round++) {
    const forces = points.map(({ x, y }) => ({ x: -x * GRAVITY.x, y: -y * GRAVITY.y }));
    /**
     * @param {number} a
     * @param {number} b
     * @param {boolean} isLink
     */
    const act = (a, b, isLink) => {
      const x = points[a].x - points[b].x;
      const y = points[a].y - points[b].y;
      const squared = Math.max(x * x + y * y, 1);
      const push = isLink ? -Math.sqrt(squared) / length : length ** 2 / squared;
      forces[a].x += x * push;
      forces[a].y += y * push;
      forces[b].x -= x * push;
      forces[b].y -= y * push;
    };
    for (let a = 0; a < count; a++) for (let b = 0; b < a; b++) act(a, b, false);
    for (const [a, b] of pairs) act(a, b, true);
    const longest = (length / 2) * (1 - round / ROUNDS);
    forces.forEach(({ x, y }, index) => {
      const scale = Math.min(1, longest / (Math.hypot(x, y) || 1));
      points[index].x += x * scale;
      points[index].y += y * scale;
    });
  }
  return points;
}
