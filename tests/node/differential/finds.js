// Filters, projections and sorts.

import { PATHS, integer, scalar, text } from "./documents.js";
import { computation, expression } from "./expressions.js";

/** @import { Json, Random } from "./random.js" */

const RANGES = ["$gt", "$gte", "$lt", "$lte"];

/** @type {(random: Random, depth?: number) => Json} */
export function filter(random, depth = 2) {
  if (depth > 0 && random.chance(25)) {
    return { [random.pick(["$and", "$or", "$nor"])]: random.list(1, 3, () => filter(random, depth - 1)) };
  }
  if (random.chance(8)) return { $expr: expression(random, "truth", 2) };
  const paths = random.some(Object.keys(PATHS), random.chance(75) ? 1 : 2);
  return Object.fromEntries(paths.map((path) => [path, condition(random, path)]));
}

/** @type {(random: Random, path: string) => unknown} */
function condition(random, path) {
  const value = () => (random.chance(85) ? PATHS[path](random) : scalar(random));
  if (random.chance(15)) return value();
  // The manual defines `$mod` for whole numbers only.
  if (random.chance(25) && ["n", "list", "o.a"].includes(path)) {
    return { $mod: [random.between(2, 3), random.between(0, 1)], $ne: null };
  }
  if (random.chance(50) && path in ELEMENT_CONDITIONS)
    return { $elemMatch: ELEMENT_CONDITIONS[path](random) };
  const operators = Object.assign(
    {},
    ...random.list(1, random.chance(75) ? 1 : 2, () => operator(random, value)),
  );
  return random.chance(12) ? { $not: operators } : operators;
}

/** @type {(random: Random, value: () => unknown) => Json} */
function operator(random, value) {
  return random.either(
    () => ({ [random.pick(["$eq", "$ne"])]: value() }),
    () => ({ [random.pick(RANGES)]: value() }),
    () => ({ [random.pick(RANGES)]: value() }),
    () => ({ [random.pick(["$in", "$nin"])]: random.list(0, 3, value) }),
    () => ({ $all: random.list(1, 2, value) }),
    () => ({ $exists: random.chance(60) }),
    () => ({
      $type: random.pick([
        "number",
        "string",
        "array",
        "object",
        "null",
        "date",
        "bool",
        ["string", "number"],
      ]),
    }),
    () => ({ $size: random.between(0, 3) }),
    () => ({
      $regex: random.pick(["^a", "^ab", "b$", "a.?b", "^$", "[A-Z]", "\\s"]),
      $options: random.pick(["", "i"]),
    }),
  );
}

/** What one item of each array may be asked to be. @type {Record<string, (random: Random) => Json>} */
export const ELEMENT_CONDITIONS = {
  list: (random) =>
    Object.fromEntries(random.some([...RANGES, "$ne"], 2).map((name) => [name, integer(random)])),
  tags: (random) => (random.chance(50) ? { $in: [text(random), text(random)] } : { $regex: "^a" }),
  items: (random) => ({
    v: { [random.pick(RANGES)]: integer(random) },
    ...(random.chance(40) && { k: { $ne: text(random) } }),
  }),
};

/** @type {(random: Random) => Json} */
export function projection(random) {
  /** @type {(flag: number) => Json} */
  const flags = (flag) => {
    const paths = [
      "n",
      "s",
      "list",
      random.pick(["o", "o.a", "o.b.c"]),
      random.pick(["items.k", "items.v"]),
      "any.a",
    ];
    return Object.fromEntries(random.some(paths, 3).map((path) => [path, flag]));
  };
  return random.either(
    () => flags(1),
    () => ({ ...flags(random.between(0, 1)), _id: 0 }),
    () => flags(0),
    () => ({ ...flags(1), computed: computation(random) }),
    () => ({
      n: 1,
      list: { $slice: random.chance(50) ? random.between(-3, 3) : [random.between(-3, 3), 2] },
    }),
    () => ({ n: 1, items: { $elemMatch: ELEMENT_CONDITIONS.items(random) } }),
  );
}

/** A total order: it ends with `_id`. @type {(random: Random) => Json} */
export function sort(random) {
  const paths = random.some(["n", "x", "s", "d", "o.a", "o.b.c", random.pick(["list", "any"])], 2);
  return Object.fromEntries([...paths, "_id"].map((path) => [path, random.pick([1, -1])]));
}

/** The body of a find. @type {(random: Random) => Json} */
export function find(random) {
  return {
    filter: filter(random),
    ...(random.chance(25) && { projection: projection(random) }),
    sort: random.chance(25) ? sort(random) : { _id: 1 },
  };
}
