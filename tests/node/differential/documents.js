// The documents that every case runs on. Values are few, so that conditions often meet them.

/** @import { Json, Random } from "./random.js" */

/** @type {(random: Random) => number} */
export const integer = (random) => random.between(-2, 6);

/** Quarters, whose sums are exact in any order. @type {(random: Random) => number} */
export const number = (random) => (random.chance(50) ? integer(random) : random.between(-12, 24) / 4);

/** @type {(random: Random) => string} */
export const text = (random) => random.pick(["", "a", "ab", "abc", "Ab", "b", "b a", " ba ", "c,a,b"]);

/** @type {(random: Random) => Date} */
export const date = (random) =>
  new Date(
    random.pick([
      "1999-12-31T23:59:59.999Z",
      "2020-02-29T12:30:15.250Z",
      "2020-12-31T22:00:00.000Z",
      "2021-01-03T04:05:06.789Z",
      "2021-03-14T09:00:00.000Z",
      "2021-07-31T00:00:00.000Z",
      "2024-11-11T11:11:11.011Z",
    ]),
  );

/** @type {(random: Random) => unknown} */
export const scalar = (random) =>
  random.pick([integer, number, text, date, () => null, () => random.chance(50)])(random);

/** Any shape at all. @type {(random: Random, depth?: number) => unknown} */
export const anything = (random, depth = 2) => {
  if (depth === 0 || random.chance(40)) return scalar(random);
  const inner = () => anything(random, depth - 1);
  if (random.chance(50)) return random.list(0, 3, inner);
  return Object.fromEntries(["a", "b"].filter(() => random.chance(70)).map((name) => [name, inner()]));
};

/** @type {(random: Random) => Json} */
export const item = (random) => ({
  k: text(random),
  ...(random.chance(85) && { v: integer(random) }),
  ...(random.chance(40) && { list: random.list(0, 2, () => integer(random)) }),
});

/** What each field holds, when it is neither missing nor null. @type {Record<string, (random: Random) => unknown>} */
const FIELDS = {
  n: integer,
  x: number,
  s: text,
  d: date,
  list: (random) => random.list(0, 4, () => integer(random)),
  tags: (random) => random.list(0, 3, () => text(random)),
  o: (random) => ({ a: integer(random), ...(random.chance(70) && { b: { c: text(random) } }) }),
  items: (random) => random.list(0, 3, () => item(random)),
  any: anything,
  // The ids of other documents.
  links: (random) => random.some([0, 1, 2, 3, 9, 10, 11, 20, 21], 3),
};

/** Paths that filters test, each with a value that it may reach. @type {Record<string, (random: Random) => unknown>} */
export const PATHS = {
  ...FIELDS,
  list: (random) => (random.chance(80) ? integer(random) : FIELDS.list(random)),
  tags: text,
  items: item,
  "list.1": integer,
  "o.a": integer,
  "o.b.c": text,
  "items.k": text,
  "items.v": integer,
  "items.list": integer,
  "items.0.v": integer,
  "any.a": scalar,
  "any.a.b": scalar,
  "any.0": scalar,
};

/**
 * The first third are complete; the others lack some fields or have null in them.
 * @param {Random} random
 * @param {number} count
 * @returns {Json[]}
 */
export function documents(random, count) {
  return Array.from({ length: count }, (_, _id) => {
    const isComplete = _id < count / 3;
    const fields = Object.entries(FIELDS).filter(() => isComplete || random.chance(80));
    const values = fields.map(([name, make]) => [
      name,
      isComplete || random.chance(90) ? make(random) : null,
    ]);
    return { _id, ...Object.fromEntries(values) };
  });
}
