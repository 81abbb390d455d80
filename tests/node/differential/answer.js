// Cases, their answers, and when two answers are the same.

/** @import { Json } from "./random.js" */

/** @typedef {{route: "find" | "update" | "aggregate", body: Json}} Case */

/**
 * For an update, `documents` is the whole collection after it.
 * @typedef {{documents?: Json[], matched?: number, failure?: string}} Answer
 */

/**
 * A failure agrees with nothing: every case is meant to be valid.
 * @type {(left: Answer, right: Answer) => boolean}
 */
export const agree = (left, right) =>
  !left.failure &&
  !right.failure &&
  left.matched === right.matched &&
  isSame(left.documents, right.documents);

/**
 * JavaScript has one type of number, and mingo keeps no order of fields, so neither is compared.
 * Its "missing" is `undefined`, which an array holds as null.
 * @param {any} left
 * @param {any} right
 * @returns {boolean}
 */
function isSame(left, right) {
  if (typeof left === "number" && typeof right === "number") {
    return Math.abs(left - right) <= 1e-12 * Math.max(1, Math.abs(left));
  }
  if (left instanceof Date && right instanceof Date) return left.getTime() === right.getTime();
  if (Array.isArray(left) && Array.isArray(right)) {
    return (
      left.length === right.length &&
      [...left.keys()].every((at) => isSame(left[at] ?? null, right[at] ?? null))
    );
  }
  if (isObject(left) && isObject(right)) {
    return Object.keys({ ...left, ...right }).every((name) => isSame(left[name], right[name]));
  }
  return left === right;
}

/** @type {(value: unknown) => boolean} */
export const isObject = (value) =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Date);
