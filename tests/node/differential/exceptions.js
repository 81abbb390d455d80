// Where mingo departs from MongoDB's manual, and Plait follows the manual.
//
// Each exception has the manual's rule, says which operands fall under it, and has an example with
// the manual's answer, which Plait must give and mingo must not.

import { isObject } from "./answer.js";

/** @import { Answer, Case } from "./answer.js" */
/** @import { Json } from "./random.js" */

/**
 * An operator at work on a document. An expression's operand is evaluated. That of an accumulator
 * is all its values, and that of the kind "input" all that a stage reads.
 * @typedef {{operator: string, document: Json, path: string, operand: any}} Sighting
 */

/**
 * @typedef {object} Exception
 * @property {string} rule
 * @property {string} manual
 * @property {"query" | "expression" | "accumulator" | "stage" | "input" | "update"} kind
 * @property {string[]} operators
 * @property {(sighting: Sighting) => boolean} applies
 * @property {Example} example
 */

/** @typedef {{stored: Json[], asked: Case, expected: Answer}} Example */

const MANUAL = "https://www.mongodb.com/docs/manual";
const ORDER = `${MANUAL}/reference/bson-type-comparison-order/`;

const EQUALITIES = ["$eq", "$ne", "$in", "$nin", "$all"];
const RANGES = ["$gt", "$gte", "$lt", "$lte"];
const TESTS = [...EQUALITIES, ...RANGES, "$regex", "$exists", "$type", "$size", "$mod", "$elemMatch"];

/** @type {(value: unknown) => boolean} */
const isNull = (value) => value === null || value === undefined;

/** @type {(value: unknown) => boolean} */
const isCompound = (value) => Array.isArray(value) || isObject(value);

/** @type {(value: unknown) => string} */
const typeOf = (value) => Object.prototype.toString.call(value);

/**
 * What a path finds: the values at its end, and the arrays that it enters by name or by position.
 * @param {any} value
 * @param {string[]} names
 * @returns {{ends: any[], searched: any[][], indexed: any[][]}}
 */
function walk(value, names) {
  if (names.length === 0) return { ends: [value], searched: [], indexed: [] };
  if (!Array.isArray(value)) return walk(isObject(value) ? value[names[0]] : undefined, names.slice(1));
  if (/^\d+$/.test(names[0])) {
    const picked = walk(value[Number(names[0])], names.slice(1));
    return { ...picked, indexed: [value, ...picked.indexed] };
  }
  const each = value.filter(isObject).map((item) => walk(item, names));
  return {
    ends: each.flatMap(({ ends }) => ends),
    searched: [value, ...each.flatMap(({ searched }) => searched)],
    indexed: [],
  };
}

/** @type {(sighting: {document: Json, path: string}) => ReturnType<typeof walk>} */
const found = ({ document, path }) => walk(document, path.split("."));

/** The values that a test compares with. @type {(sighting: Sighting) => unknown[]} */
const compared = ({ operator, operand }) =>
  ["$in", "$nin", "$all"].includes(operator) ? operand : [operand];

/** @type {(sighting: Sighting) => any[]} */
const sortValues = ({ document, operand }) =>
  Object.keys(operand).flatMap((path) => found({ document, path }).ends);

/** @type {(document: Json, filter: Json, isMatch: boolean) => Example} */
function matching(document, filter, isMatch) {
  const stored = [{ _id: 0, ...document }];
  return {
    stored,
    asked: { route: "find", body: { filter } },
    expected: { documents: isMatch ? stored : [] },
  };
}

/** Documents in their right order, which is not that of their ids. @type {(sort: Json, ...documents: Json[]) => Example} */
function sorting(sort, ...documents) {
  const sorted = documents.map((document, at) => ({ _id: documents.length - at, ...document }));
  return {
    stored: sorted,
    asked: { route: "find", body: { filter: {}, sort } },
    expected: { documents: sorted },
  };
}

/** @type {(expression: Json, result: unknown) => Example} */
const computing = (expression, result) => ({
  stored: [{ _id: 0 }],
  asked: { route: "find", body: { filter: {}, projection: { result: expression } } },
  expected: { documents: [{ _id: 0, result }] },
});

/** @type {(before: Json, update: Json, after: Json) => Example} */
const updating = (before, update, after) => ({
  stored: [{ _id: 0, ...before }],
  asked: { route: "update", body: { filter: {}, update } },
  expected: { documents: [{ _id: 0, ...after }], matched: 1 },
});

/** @type {Exception[]} */
export const EXCEPTIONS = [
  {
    rule: "A path into an array of documents tests each document's field, not a list of those fields",
    manual: `${MANUAL}/tutorial/query-array-of-documents/`,
    kind: "query",
    operators: TESTS,
    applies(sighting) {
      const { ends, searched } = found(sighting);
      const seesTheList =
        ["$size", "$type", "$elemMatch"].includes(sighting.operator) ||
        compared(sighting).some(Array.isArray);
      return (
        searched.length > 0 &&
        (seesTheList || ends.some(Array.isArray) || searched.flat().some(Array.isArray))
      );
    },
    example: matching({ a: [{ b: 1 }, { b: 2 }] }, { "a.b": { $size: 2 } }, false),
  },
  {
    rule: "In an array, null matches a document that lacks the field, and no plain value or absent item",
    manual: "https://www.mongodb.com/docs/v2.6/release-notes/2.6-compatibility/#null-comparison-queries",
    kind: "query",
    operators: [...EQUALITIES, "$gte", "$lte"],
    applies(sighting) {
      const { ends, searched, indexed } = found(sighting);
      return (
        compared(sighting).includes(null) &&
        (searched.length > 0 || (indexed.length > 0 && ends.includes(undefined)))
      );
    },
    example: matching({ a: [{ b: 1 }, {}] }, { "a.b": null }, true),
  },
  {
    rule: "An array matches as a whole or by an item, and not by an item's items",
    manual: `${MANUAL}/reference/operator/query/eq/#match-an-array-value`,
    kind: "query",
    operators: [...EQUALITIES, ...RANGES, "$regex"],
    applies(sighting) {
      const { ends, indexed } = found(sighting);
      const arrays = ends.filter(Array.isArray);
      const isWhole = !["$eq", "$ne"].includes(sighting.operator) && compared(sighting).some(Array.isArray);
      return arrays.length > 0 && (isWhole || indexed.length > 0 || arrays.flat().some(Array.isArray));
    },
    example: matching({ a: [["x"]] }, { a: { $regex: "x" } }, false),
  },
  {
    rule: "$all is the $and of its values, so it also matches a field that is not an array",
    manual: `${MANUAL}/reference/operator/query/all/`,
    kind: "query",
    operators: ["$all"],
    applies: (sighting) => found(sighting).searched.length === 0 && !found(sighting).ends.some(Array.isArray),
    example: matching({ a: 1 }, { a: { $all: [1] } }, true),
  },
  {
    rule: "$type matches an array by the types of its items",
    manual: `${MANUAL}/reference/operator/query/type/#arrays`,
    kind: "query",
    operators: ["$type"],
    applies: (sighting) => sighting.operand !== "array" && found(sighting).ends.some(Array.isArray),
    example: matching({ a: ["x"] }, { a: { $type: "string" } }, true),
  },
  {
    rule: "A missing field compares as null",
    manual: `${ORDER}#non-existent-fields`,
    kind: "query",
    operators: ["$gte", "$lte"],
    applies: (sighting) => sighting.operand === null && found(sighting).ends.includes(undefined),
    example: matching({}, { a: { $lte: null } }, true),
  },
  {
    rule: "Objects compare field by field, in their order",
    manual: `${ORDER}#objects`,
    kind: "query",
    operators: RANGES,
    applies: (sighting) => isObject(sighting.operand) && found(sighting).ends.flat().some(isObject),
    example: matching({ a: { b: 1, c: 1 } }, { a: { $lt: { b: 2 } } }, true),
  },
  {
    rule: "A sort takes an array's least item going up and its greatest going down, and compares objects in order",
    manual: `${ORDER}#arrays`,
    kind: "stage",
    operators: ["$sort"],
    applies: (sighting) =>
      !("_id" in sighting.operand && Object.keys(sighting.operand).length === 1) &&
      sortValues(sighting).some(isCompound),
    example: sorting({ a: -1 }, { a: [1, 9] }, { a: [2, 3] }),
  },
  {
    rule: "$count gives no document for no input",
    manual: `${MANUAL}/reference/operator/aggregation/count/#behavior`,
    kind: "input",
    operators: ["$count"],
    applies: ({ operand }) => operand.length === 0,
    example: {
      stored: [{ _id: 0 }],
      asked: { route: "aggregate", body: { pipeline: [{ $match: { _id: 1 } }, { $count: "n" }] } },
      expected: { documents: [] },
    },
  },
  {
    rule: "An expression compares both value and type, in the order of all values",
    manual: `${MANUAL}/reference/operator/aggregation/eq/`,
    kind: "expression",
    operators: ["$eq", "$ne", "$cmp", ...RANGES],
    applies: ({ operand: [left, right] }) => typeOf(left) !== typeOf(right) || isCompound(left),
    example: computing({ $lt: [null, "a"] }, true),
  },
  {
    rule: "The case of null is the empty string",
    manual: `${MANUAL}/reference/operator/aggregation/toLower/`,
    kind: "expression",
    operators: ["$toLower", "$toUpper"],
    applies: ({ operand }) => isNull(operand),
    example: computing({ $toLower: null }, ""),
  },
  {
    rule: "The first or last item of an empty array is missing",
    manual: `${MANUAL}/reference/operator/aggregation/last/`,
    kind: "expression",
    operators: ["$first", "$last"],
    applies: ({ operand }) => operand?.length === 0,
    example: computing({ $last: { $literal: [] } }, undefined),
  },
  {
    rule: "$zip is as long as its shortest input",
    manual: `${MANUAL}/reference/operator/aggregation/zip/#behavior`,
    kind: "expression",
    operators: ["$zip"],
    applies: ({ operand }) =>
      !operand.useLongestLength && operand.inputs.some((/** @type {any} */ input) => input?.length === 0),
    example: computing({ $zip: { inputs: [[], [1]] } }, []),
  },
  {
    rule: "$round takes the nearest value, and the even one of two",
    manual: `${MANUAL}/reference/operator/aggregation/round/#behavior`,
    kind: "expression",
    operators: ["$round"],
    applies: ({ operand: [number, places] }) => Math.trunc(Math.abs(number) * 10 ** (places + 1)) % 10 === 5,
    example: computing({ $round: [0.75, 1] }, 0.8),
  },
  {
    rule: "$max passes over what is missing",
    manual: `${MANUAL}/reference/operator/aggregation/max/#null-or-missing-values`,
    kind: "accumulator",
    operators: ["$max"],
    applies: ({ operand }) => operand.includes(undefined),
    example: computing({ $max: [1, "$absent"] }, 1),
  },
  {
    rule: "The standard deviation of no numbers is null",
    manual: `${MANUAL}/reference/operator/aggregation/stdDevPop/#non-numeric-values`,
    kind: "accumulator",
    operators: ["$stdDevPop"],
    applies: ({ operand }) => operand.every(isNull),
    example: computing({ $stdDevPop: [null, null] }, null),
  },
  {
    rule: "$dateDiff counts the boundaries that are passed, also of seconds",
    manual: `${MANUAL}/reference/operator/aggregation/dateDiff/#no-fractional-units`,
    kind: "expression",
    operators: ["$dateDiff"],
    applies: ({ operand }) => operand.unit === "second" && (operand.endDate - operand.startDate) % 1000 !== 0,
    example: computing(
      { $dateDiff: { startDate: new Date(999), endDate: new Date(1000), unit: "second" } },
      1,
    ),
  },
  {
    rule: "Week 1 begins with the first Sunday of the year",
    manual: `${MANUAL}/reference/operator/aggregation/week/`,
    kind: "expression",
    operators: ["$week"],
    // mingo starts from the ISO week, which is right from February on in years that begin on a weekend or a Friday.
    applies: ({ operand }) =>
      operand.getUTCMonth() === 0 ||
      [1, 2, 3, 4].includes(new Date(`${operand.getUTCFullYear()}`).getUTCDay()),
    example: computing({ $week: new Date("1998-11-01") }, 44),
  },
  {
    rule: "An ISO year runs from the Monday of its week 1 to the Sunday of its last week",
    manual: `${MANUAL}/reference/operator/aggregation/isoWeekYear/`,
    kind: "expression",
    operators: ["$isoWeekYear"],
    applies: ({ operand }) => /-(12-(29|3.)|01-0[1-3])T/.test(operand.toISOString()),
    example: computing({ $isoWeekYear: new Date("2016-01-01") }, 2015),
  },
  {
    rule: "A step of months ends on the month's last day if it has no such day",
    manual: `${MANUAL}/reference/operator/aggregation/dateSubtract/#time-measurement`,
    kind: "expression",
    operators: ["$dateAdd", "$dateSubtract"],
    applies: ({ operand }) =>
      ["month", "quarter", "year"].includes(operand.unit) && operand.startDate.getUTCDate() > 28,
    example: computing(
      { $dateSubtract: { startDate: new Date("2021-03-31"), unit: "month", amount: 1 } },
      new Date("2021-02-28"),
    ),
  },
  {
    rule: "A date goes back by the whole amount, also past a year",
    manual: `${MANUAL}/reference/operator/aggregation/dateSubtract/`,
    kind: "expression",
    operators: ["$dateSubtract"],
    applies: ({ operand }) =>
      operand.unit === "quarter" && 3 * operand.amount - operand.startDate.getUTCMonth() >= 12,
    example: computing(
      { $dateSubtract: { startDate: new Date("2022-01-05"), unit: "quarter", amount: 4 } },
      new Date("2021-01-05"),
    ),
  },
  {
    rule: "$addToSet adds no duplicate, and leaves those that are there",
    manual: `${MANUAL}/reference/operator/update/addToSet/#behavior`,
    kind: "update",
    operators: ["$addToSet"],
    applies(sighting) {
      const items = (found(sighting).ends[0] ?? sighting.operand.$each ?? []).map(
        (/** @type {unknown} */ item) => JSON.stringify(item),
      );
      return new Set(items).size < items.length;
    },
    example: updating({ a: [1, 1] }, { $addToSet: { a: 2 } }, { a: [1, 1, 2] }),
  },
  {
    rule: "$push sorts and slices after it adds, also where it creates the array",
    manual: `${MANUAL}/reference/operator/update/push/#modifiers`,
    kind: "update",
    operators: ["$push"],
    applies: (sighting) =>
      found(sighting).ends[0] === undefined &&
      ["$sort", "$slice"].some((name) => sighting.operand?.[name] !== undefined),
    example: updating({}, { $push: { a: { $each: [2, 1], $sort: 1 } } }, { a: [1, 2] }),
  },
  {
    rule: "$min and $max compare an array with another type as a whole",
    manual: ORDER,
    kind: "update",
    operators: ["$min", "$max"],
    applies: (sighting) => Array.isArray(found(sighting).ends[0]),
    example: updating({ a: [1] }, { $max: { a: 5 } }, { a: [1] }),
  },
];
