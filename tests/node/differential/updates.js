// Updates, each with a filter that keeps it to the documents whose fields it can change.

import { anything, integer, item, number, scalar, text } from "./documents.js";
import { computation } from "./expressions.js";
import { ELEMENT_CONDITIONS, filter } from "./finds.js";

/** @import { Json, Random } from "./random.js" */

/**
 * One operator on one path.
 * @typedef {{operator: string, path: string, operand: unknown, needs?: Json, arrayFilter?: Json}} Change
 */

/** @type {(field: string, type: string) => Json} */
const missingOr = (field, type) => ({ $or: [{ [field]: { $exists: false } }, { [field]: { $type: type } }] });

/** @type {(random: Random) => [string, unknown]} */
const onNumber = (random) => [random.pick(["$inc", "$mul", "$min", "$max", "$set"]), number(random)];

/** @type {(random: Random, value: () => unknown, order: () => unknown) => [string, unknown]} */
const onArray = (random, value, order) =>
  random.either(
    () => [random.pick(["$push", "$addToSet", "$pull"]), value()],
    () => ["$addToSet", { $each: random.list(0, 3, value) }],
    () => ["$pullAll", random.list(0, 3, value)],
    () => ["$pop", random.pick([1, -1])],
    () => [
      "$push",
      {
        $each: random.list(0, 2, value),
        ...(random.chance(40) && { $position: random.between(-2, 3) }),
        ...(random.chance(40) && { $sort: order() }),
        ...(random.chance(40) && { $slice: random.between(-3, 3) }),
      },
    ],
  );

/** @type {(path: string, change: [string, unknown], needs?: Json, arrayFilter?: Json) => Change} */
const change = (path, [operator, operand], needs, arrayFilter) => ({
  operator,
  path,
  operand,
  needs,
  arrayFilter,
});

/** The changes to each top-level field, so that no two of an update conflict. @type {Record<string, (random: Random) => Change>} */
const CHANGES = {
  n: (random) => change("n", onNumber(random), missingOr("n", "number")),
  s: (random) =>
    change(
      "s",
      random.pick([
        ["$rename", "renamed"],
        ["$unset", ""],
        ["$min", text(random)],
        ["$max", text(random)],
      ]),
    ),
  any: (random) =>
    change(
      "any",
      random.pick([
        ["$set", anything(random)],
        ["$unset", ""],
        ["$min", scalar(random)],
        ["$max", scalar(random)],
      ]),
    ),
  fresh: (random) =>
    change(
      random.pick(["fresh", "fresh.a.b"]),
      random.chance(50) ? onNumber(random) : ["$push", scalar(random)],
    ),
  o: (random) =>
    random.either(
      () => change("o.a", onNumber(random), missingOr("o", "object")),
      () =>
        change(
          "o.b.c",
          random.pick([
            ["$set", scalar(random)],
            ["$unset", ""],
            ["$rename", "o.c"],
          ]),
          missingOr("o", "object"),
        ),
    ),
  tags: (random) =>
    change(
      "tags",
      random.chance(75)
        ? onArray(
            random,
            () => text(random),
            () => -1,
          )
        : ["$pull", ELEMENT_CONDITIONS.tags(random)],
      missingOr("tags", "array"),
    ),
  list: (random) =>
    random.either(
      () =>
        change(
          "list",
          onArray(
            random,
            () => integer(random),
            () => random.pick([1, -1]),
          ),
          missingOr("list", "array"),
        ),
      () => change("list", ["$pull", ELEMENT_CONDITIONS.list(random)], missingOr("list", "array")),
      () =>
        change(
          `list.${random.between(0, 4)}`,
          random.pick([
            ["$set", scalar(random)],
            ["$unset", ""],
          ]),
          { list: { $type: "array" } },
        ),
      () => change("list.$[]", onNumber(random), { list: { $type: "array" } }),
      () =>
        change(
          "list.$[each]",
          onNumber(random),
          { list: { $type: "array" } },
          { each: ELEMENT_CONDITIONS.list(random) },
        ),
    ),
  items: (random) =>
    random.either(
      () =>
        change(
          "items",
          onArray(
            random,
            () => item(random),
            () => ({ k: 1 }),
          ),
          missingOr("items", "array"),
        ),
      () => change("items", ["$pull", ELEMENT_CONDITIONS.items(random)], missingOr("items", "array")),
      () => change("items.$[].v", onNumber(random), { items: { $type: "array" } }),
      () =>
        change(
          "items.$[item].v",
          onNumber(random),
          { items: { $type: "array" } },
          { "item.k": { $gte: text(random) } },
        ),
    ),
};

/** @type {(random: Random) => Json} */
function positional(random) {
  const [operator, operand] = onNumber(random);
  const [matching, path] = random.pick([
    [{ list: integer(random) }, "list.$"],
    [{ "items.k": text(random) }, "items.$.v"],
    [{ items: { $elemMatch: ELEMENT_CONDITIONS.items(random) } }, "items.$.v"],
  ]);
  return { filter: matching, update: { [operator]: { [String(path)]: operand } } };
}

/** @type {(random: Random) => Json} */
function operators(random) {
  const changes = random.some(Object.keys(CHANGES), 2).map((field) => CHANGES[field](random));
  /** @type {Json} */
  const update = {};
  for (const { operator, path, operand } of changes)
    update[operator] = { ...update[operator], [path]: operand };
  const needs = changes.flatMap(({ needs }) => needs ?? []);
  const arrayFilters = changes.flatMap(({ arrayFilter }) => arrayFilter ?? []);
  return {
    filter: { $and: [random.chance(30) ? filter(random, 0) : {}, ...needs] },
    update,
    ...(arrayFilters.length > 0 && { array_filters: arrayFilters }),
  };
}

/** The body of an update of every match. @type {(random: Random) => Json} */
export function update(random) {
  if (random.chance(10)) return positional(random);
  if (random.chance(90)) return operators(random);
  return {
    filter: {},
    update: [{ $set: { [random.pick(["n", "fresh"])]: computation(random) } }, { $unset: "tags" }],
  };
}
