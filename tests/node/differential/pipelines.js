// Pipelines whose results have one right order.

import { computation, expression } from "./expressions.js";
import { filter, sort } from "./finds.js";

/** @import { Json, Random } from "./random.js" */

/** Stands for the name of the collection, which is joined with itself. */
export const COLLECTION = "<collection>";

/** Stages after which the fields have their types and each document its own `_id`. @type {(random: Random) => Json[]} */
function keeping(random) {
  return random.either(
    () => [{ $match: filter(random, 1) }],
    () => [
      {
        [random.pick(["$set", "$addFields"])]: {
          x: expression(random, "number", 1),
          extra: computation(random),
        },
      },
    ],
    () => [{ $unset: random.some(["n", "o.b", "items.k", "tags"], 2) }],
    () => [{ $sort: sort(random) }, { $skip: random.between(0, 3) }, { $limit: random.between(1, 15) }],
  );
}

/** @type {(random: Random) => Json} */
function accumulator(random) {
  return random.either(
    () => ({ $sum: 1 }),
    () => ({ $count: {} }),
    () => ({
      [random.pick(["$sum", "$avg", "$min", "$max", "$stdDevPop"])]: expression(random, "number", 1),
    }),
    () => ({ [random.pick(["$min", "$max", "$first", "$last"])]: random.pick(["$s", "$d", "$n", "$o.a"]) }),
    () => ({ $push: { $ifNull: [random.pick(["$s", "$list"]), null] } }),
  );
}

/** @type {(random: Random) => Json[]} */
function grouping(random) {
  const key = random.either(
    () => null,
    () => random.pick(["$n", "$s", "$o.a", "$d"]),
    () => expression(random, random.pick(["number", "text"]), 1),
    () => ({ late: { $gt: ["$_id", 10] }, n: { $ifNull: ["$n", 0] } }),
  );
  const accumulators = random.some(["p", "q", "r"], 3).map((name) => [name, accumulator(random)]);
  return [
    { $sort: { _id: 1 } },
    { $group: { _id: key, ...Object.fromEntries(accumulators) } },
    { $sort: { _id: 1 } },
  ];
}

/** @type {(random: Random) => Json[]} */
function unwinding(random) {
  const [field, key] = random.pick([
    ["list", "$list"],
    ["tags", "$tags"],
    ["items", "$items.k"],
  ]);
  const unwind = { path: `$${field}`, preserveNullAndEmptyArrays: random.chance(50) };
  return random.either(
    () => [
      { $unwind: { ...unwind, includeArrayIndex: "at" } },
      { $project: { [field]: 1, at: 1 } },
      { $sort: { _id: 1, at: 1 } },
    ],
    () => [{ $unwind: unwind }, { $group: { _id: key, total: { $sum: "$n" } } }, { $sort: { _id: 1 } }],
    () => [{ $unwind: `$${field}` }, { $sortByCount: key }, { $sort: { count: -1, _id: 1 } }],
  );
}

/** @type {(random: Random) => Json[]} */
function joining(random) {
  const from = COLLECTION;
  const join = random.either(
    () => ({
      $lookup: {
        from,
        localField: random.pick(["n", "o.a", "links"]),
        foreignField: random.pick(["_id", "n", "links"]),
        as: "joined",
      },
    }),
    () => ({
      $lookup: {
        from,
        let: { id: "$_id" },
        pipeline: [{ $match: { $expr: { $eq: ["$o.a", "$$id"] } } }],
        as: "joined",
      },
    }),
    () => ({
      $graphLookup: {
        from,
        startWith: "$_id",
        connectFromField: random.pick(["n", "links"]),
        connectToField: "_id",
        maxDepth: random.between(0, 3),
        as: "joined",
      },
    }),
  );
  return [
    join,
    { $project: { ids: { $sortArray: { input: "$joined._id", sortBy: 1 } } } },
    { $sort: { _id: 1 } },
  ];
}

/** @type {(random: Random) => Json[]} */
function ending(random) {
  const inOrder = { $sort: { _id: 1 } };
  const projecting = () => [
    inOrder,
    { $project: { n: 1, one: computation(random), two: computation(random) } },
  ];
  return random.either(
    projecting,
    projecting,
    projecting,
    () => grouping(random),
    () => grouping(random),
    () => unwinding(random),
    () => joining(random),
    () => [{ $sort: sort(random) }],
    () => [{ $count: "total" }],
    () => [inOrder, { $replaceRoot: { newRoot: { $mergeObjects: [{ id: "$_id" }, "$o"] } } }],
  );
}

/** The body of an aggregation. @type {(random: Random) => Json} */
export function aggregate(random) {
  const start = random.list(0, 2, () => keeping(random)).flat();
  const end = random.chance(93)
    ? ending(random)
    : [{ $facet: { left: grouping(random), right: unwinding(random) } }];
  return { pipeline: [...start, ...end] };
}
