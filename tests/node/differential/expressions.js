// Aggregation expressions that are well typed, apart from the nulls and gaps in the documents.

import * as value from "./documents.js";

/** @import { Random } from "./random.js" */

/** @typedef {"number" | "text" | "truth" | "date" | "list" | "any"} Type */

const COMPARISONS = ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"];
const DATE_PARTS = ["$year", "$month", "$dayOfMonth", "$hour", "$minute", "$second", "$millisecond"];
const CALENDAR_PARTS = ["$dayOfYear", "$dayOfWeek", "$week", "$isoDayOfWeek", "$isoWeek", "$isoWeekYear"];
const UNITS = ["year", "quarter", "month", "week", "day", "hour", "minute", "second"];
/** @type {Record<Type, unknown>} */
const DEFAULTS = {
  number: 1,
  text: "",
  truth: true,
  date: new Date("2022-02-02T02:02:02Z"),
  list: [],
  any: 0,
};

/**
 * @param {Random} random
 * @param {Type} type
 * @param {number} depth
 * @returns {any}
 */
export function expression(random, type, depth) {
  if (depth === 0 || random.chance(15)) return leaf(random, type);
  /** @type {Operands} */
  const of = (inner) => expression(random, inner, depth - 1);
  /** Never null, for the operators of which the manual does not say what null gives. @type {Operands} */
  const sure = (inner) => ({ $ifNull: [of(inner), { $literal: DEFAULTS[inner] }] });
  if (random.chance(15)) return choice(random, type, of);
  return random.either(...OPERATIONS[type](random, of, sure));
}

/** @typedef {(type: Type) => any} Operands */

/** @type {(random: Random, type: Type) => unknown} */
function leaf(random, type) {
  const isField = random.chance(65);
  switch (type) {
    case "number":
      return isField ? random.pick(["$n", "$x", "$o.a", "$_id"]) : value.number(random);
    case "text":
      return isField ? random.pick(["$s", "$o.b.c"]) : value.text(random);
    case "truth":
      return isField ? random.pick(["$n", "$any"]) : random.chance(50);
    case "date":
      return isField ? "$d" : value.date(random);
    case "list":
      return isField
        ? random.pick(["$list", "$items.v"])
        : { $literal: random.list(0, 3, () => value.integer(random)) };
    case "any":
      return isField
        ? random.pick(["$any", "$o", "$tags", "$items.list"])
        : { $literal: value.anything(random) };
  }
}

/** @type {(random: Random, type: Type, of: Operands) => unknown} */
function choice(random, type, of) {
  return random.either(
    () => ({ $cond: [of("truth"), of(type), of(type)] }),
    () => ({ $cond: { if: of("truth"), then: of(type), else: of(type) } }),
    () => ({ $ifNull: [of(type), of(type)] }),
    () => ({
      $switch: {
        branches: random.list(1, 2, () => ({ case: of("truth"), then: of(type) })),
        default: of(type),
      },
    }),
    () => ({ $let: { vars: { it: of(type) }, in: { $ifNull: ["$$it", of(type)] } } }),
  );
}

/** @type {(random: Random) => object} */
const zone = (random) =>
  random.chance(50) ? {} : { timezone: random.pick(["+05:30", "-08", "Asia/Tokyo"]) };

/** @type {Record<Type, (random: Random, of: Operands, sure: Operands) => (() => unknown)[]>} */
const OPERATIONS = {
  number: (random, of, sure) => [
    () => ({ [random.pick(["$add", "$multiply"])]: random.list(2, 3, () => of("number")) }),
    () => ({ $subtract: [of("number"), of("number")] }),
    () => ({ [random.pick(["$divide", "$mod"])]: [sure("number"), random.pick([2, -4, 0.5])] }),
    () => ({ [random.pick(["$abs", "$ceil", "$floor"])]: of("number") }),
    () => ({ [random.pick(["$round", "$trunc"])]: [of("number"), random.between(0, 1)] }),
    () => ({ $pow: [of("number"), random.between(1, 3)] }),
    () => ({ $sqrt: { $pow: [of("number"), 2] } }),
    () => ({
      [random.pick(["$sum", "$min", "$max"])]: random.chance(50)
        ? sure("list")
        : [of("number"), of("number")],
    }),
    () => ({ $avg: [of("number"), of("number")] }),
    () => ({ $size: sure("list") }),
    () => ({ $arrayElemAt: [of("list"), random.between(-2, 2)] }),
    () => ({ [random.pick(["$first", "$last"])]: of("list") }),
    () => ({ $indexOfArray: [of("list"), value.integer(random)] }),
    () => ({ $reduce: { input: of("list"), initialValue: 1, in: { $add: ["$$value", "$$this"] } } }),
    () => ({ [random.pick(["$strLenCP", "$strLenBytes"])]: sure("text") }),
    () => ({ $indexOfBytes: [of("text"), random.pick(["a", "b"])] }),
    () => ({ $strcasecmp: [sure("text"), sure("text")] }),
    () => ({ $cmp: [of("number"), of("number")] }),
    () => ({ [random.pick(["$toInt", "$toLong", "$toDouble"])]: random.pick(["$x", "$n", "12", true]) }),
    () => ({
      [random.pick(DATE_PARTS)]: random.chance(50) ? sure("date") : { date: sure("date"), ...zone(random) },
    }),
    () => ({ [random.pick(CALENDAR_PARTS)]: sure("date") }),
    () => ({ $dateDiff: { startDate: sure("date"), endDate: sure("date"), unit: random.pick(UNITS) } }),
  ],
  text: (random, of, sure) => [
    () => ({ $concat: random.list(2, 3, () => of("text")) }),
    () => ({ [random.pick(["$toLower", "$toUpper"])]: of("text") }),
    () => ({ $substrCP: [sure("text"), random.between(0, 2), random.between(0, 3)] }),
    () => ({
      $substrBytes: [{ $concat: [sure("text"), "......"] }, random.between(0, 2), random.between(0, 3)],
    }),
    () => ({
      [random.pick(["$trim", "$ltrim", "$rtrim"])]: {
        input: of("text"),
        ...(random.chance(50) && { chars: "a " }),
      },
    }),
    () => ({
      [random.pick(["$replaceOne", "$replaceAll"])]: {
        input: of("text"),
        find: "a",
        replacement: value.text(random),
      },
    }),
    () => ({ $toString: random.pick(["$n", "$x", "$d", "$s"]) }),
    () => ({ $type: random.pick(["$s", "$d", "$list", "$o", "$n"]) }),
    () => ({
      $dateToString: {
        date: sure("date"),
        format: random.pick(["%Y-%m-%d", "%H:%M:%S.%L", "%d/%m"]),
        ...zone(random),
      },
    }),
  ],
  truth: (random, of, sure) => [
    .../** @type {Type[]} */ (["number", "number", "text", "date", "any"]).map((type) => () => ({
      [random.pick(COMPARISONS)]: [of(type), of(type)],
    })),
    () => ({ [random.pick(["$and", "$or"])]: random.list(1, 3, () => of("truth")) }),
    () => ({ $not: [of("truth")] }),
    () => ({ $in: [value.integer(random), sure("list")] }),
    () => ({ $isArray: [of("any")] }),
    () => ({ $isNumber: of("any") }),
    () => ({ $toBool: random.pick(["$n", "$s", "$x"]) }),
    () => ({ [random.pick(["$setIsSubset", "$setEquals"])]: random.list(2, 2, () => sure("list")) }),
    () => ({ [random.pick(["$anyElementTrue", "$allElementsTrue"])]: [sure("list")] }),
    () => ({
      $regexMatch: {
        input: of("text"),
        regex: random.pick(["^a", "b$", "a.?b"]),
        options: random.pick(["", "i"]),
      },
    }),
  ],
  date: (random, of, sure) => [
    () => ({ [random.pick(["$add", "$subtract"])]: [sure("date"), random.between(0, 400) * 3_600_000] }),
    () => ({
      [random.pick(["$dateAdd", "$dateSubtract"])]: {
        startDate: sure("date"),
        unit: random.pick(UNITS),
        amount: value.integer(random),
      },
    }),
    () => ({ $dateTrunc: { date: sure("date"), unit: random.pick(UNITS) } }),
    () => ({
      $dateFromParts: {
        year: 2020,
        month: random.between(1, 14),
        day: random.between(1, 28),
        hour: random.between(0, 23),
      },
    }),
  ],
  list: (random, of, sure) => [
    () => ({ $concatArrays: [of("list"), of("list")] }),
    () => ({ $reverseArray: of("list") }),
    () => ({
      $slice: [sure("list"), random.between(-3, 3), ...random.list(0, 1, () => random.between(1, 2))],
    }),
    () => ({ $range: [value.integer(random), value.integer(random), random.pick([1, 2, -1])] }),
    () => ({ $map: { input: of("list"), as: "each", in: { $multiply: ["$$each", value.integer(random)] } } }),
    () => ({
      $filter: { input: of("list"), cond: { [random.pick(COMPARISONS)]: ["$$this", value.integer(random)] } },
    }),
    () => ({ $sortArray: { input: of("list"), sortBy: random.pick([1, -1]) } }),
    // The order of a set is not specified.
    () => ({
      $sortArray: {
        input: {
          [random.pick(["$setUnion", "$setIntersection", "$setDifference"])]: [sure("list"), sure("list")],
        },
        sortBy: 1,
      },
    }),
  ],
  any: (random, of, sure) => [
    .../** @type {Type[]} */ (["number", "text", "truth", "date", "list"]).map((type) => () => of(type)),
    () => ({ $split: [of("text"), random.pick([",", "a", " "])] }),
    () => ({ $zip: { inputs: [of("list"), of("list")], useLongestLength: random.chance(50) } }),
    () => ({ $mergeObjects: ["$o", { a: of("number"), z: value.text(random) }] }),
    () => ({ $objectToArray: "$o" }),
    () => ({
      $arrayToObject: { $map: { input: "$tags", in: { k: { $concat: ["k", "$$this"] }, v: "$_id" } } },
    }),
    () => ({ $getField: { field: "a", input: { $ifNull: ["$o", { $literal: {} }] } } }),
    () => ({ $dateToParts: { date: sure("date"), ...zone(random) } }),
  ],
};

/** An expression of any type that is an operator. @type {(random: Random) => unknown} */
export function computation(random) {
  const type = random.pick(
    /** @type {Type[]} */ (["number", "number", "text", "truth", "date", "list", "any"]),
  );
  const made = expression(random, type, 2);
  return typeof made === "object" && !(made instanceof Date) ? made : { $literal: made };
}
