// mingo's answers, and the documents on which it met one of the exceptions.
//
// Its operators run unchanged. Each is only watched, to see whether its operands are of a kind for
// which mingo is known to depart from MongoDB's manual.

import { Aggregator } from "mingo/aggregator";
import { Context, evalExpr } from "mingo/core";
import { Lazy } from "mingo/lazy";
import * as accumulator from "mingo/operators/accumulator";
import * as expression from "mingo/operators/expression";
import * as pipeline from "mingo/operators/pipeline";
import * as projection from "mingo/operators/projection";
import * as query from "mingo/operators/query";
import { Query } from "mingo/query";
import { updateMany } from "mingo/updater";

import { EXCEPTIONS } from "./exceptions.js";

/** @import { Json } from "./random.js" */
/** @import { Answer, Case } from "./answer.js" */
/** @import { Exception, Sighting } from "./exceptions.js" */

/** The exceptions met in this case, each with the `_id` of the document at hand. @type {[Exception, unknown][]} */
let met = [];
/** @type {unknown} */
let currentId;

/** @type {(kind: Exception["kind"], operator: string, document: any, look: () => Sighting[]) => void} */
function watch(kind, operator, document, look) {
  if (document?._id !== undefined) currentId = document._id;
  const candidates = EXCEPTIONS.filter((it) => it.kind === kind && it.operators.includes(operator));
  for (const sighting of candidates.length > 0 ? look() : []) {
    for (const exception of candidates.filter((it) => it.applies(sighting))) met.push([exception, currentId]);
  }
}

/** @type {(operators: Json, wrap: (name: string, run: any) => any) => any} */
const wrapped = (operators, wrap) =>
  Object.fromEntries(Object.entries(operators).map(([name, run]) => [name, wrap(name, run)]));

/** @type {(operator: string, document: Json, fields: Json) => Sighting[]} */
const eachField = (operator, document, fields) =>
  Object.entries(fields).map(([path, operand]) => ({ operator, document, path, operand }));

/** @type {(name: string, run: any) => (path: string, operand: any, options: any) => (document: Json) => boolean} */
const watchedTest = (operator, run) => (path, operand, options) => {
  const test = run(path, operand, options);
  return (document) => {
    watch("query", operator, document, () => [{ operator, document, path, operand }]);
    return test(document);
  };
};

/** @type {(name: string, run: any) => (document: Json, operand: any, options: any) => unknown} */
const watchedExpression = (operator, run) => (document, operand, options) => {
  watch("expression", operator, document, () => [
    { operator, document, path: "", operand: evalExpr(document, operand, options) },
  ]);
  return run(document, operand, options);
};

/** Where it is an expression, it has no operand, and its rows are the values. @type {(name: string, run: any) => (rows: any[], operand: any, options: any) => unknown} */
const watchedAccumulator = (operator, run) => (rows, operand, options) => {
  const document = operand === null ? {} : rows[0];
  watch("accumulator", operator, document, () => [
    { operator, document, path: "", operand: accumulator.$push(rows, operand, options) },
  ]);
  return run(rows, operand, options);
};

/** @type {(name: string, run: any) => (rows: any, operand: any, options: any) => unknown} */
const watchedStage = (operator, run) => (rows, operand, options) => {
  const look = (/** @type {Json} */ document) => {
    watch("stage", operator, document, () => [{ operator, document, path: "", operand }]);
    return document;
  };
  const all = rows.collect().map(look);
  watch("input", operator, {}, () => [{ operator, document: {}, path: "", operand: all }]);
  return run(Lazy(all), operand, options);
};

const context = Context.init({
  accumulator: wrapped(accumulator, watchedAccumulator),
  expression: wrapped(expression, watchedExpression),
  pipeline: wrapped(pipeline, watchedStage),
  projection: wrapped(projection, (_, run) => run),
  query: wrapped(query, watchedTest),
});

/** @type {(documents: Json[], asked: Case) => Answer} */
function run(documents, { route, body }) {
  const options = { context, collectionResolver: () => structuredClone(documents) };
  const copies = structuredClone(documents);
  if (route === "aggregate") return { documents: new Aggregator(body.pipeline, options).run(copies) };
  const filter = new Query(body.filter, options);
  const matches = copies.filter((document) => filter.test(document));
  if (route === "find") {
    const sorted = new Aggregator([{ $sort: body.sort ?? { _id: 1 } }], options).run(matches);
    for (const document of sorted)
      watch("stage", "$project", document, () => [
        { operator: "$project", document, path: "", operand: body.projection ?? {} },
      ]);
    return { documents: new Query({}, options).find(sorted, body.projection).all() };
  }
  for (const [operator, fields] of Object.entries(body.update)) {
    for (const document of matches)
      watch("update", operator, document, () => eachField(operator, document, fields));
  }
  const { matchedCount } = updateMany(
    copies,
    body.filter,
    body.update,
    { arrayFilters: body.array_filters },
    options,
  );
  return { documents: copies, matched: matchedCount };
}

/** @type {(documents: Json[], asked: Case) => {answer: Answer, met: [Exception, unknown][]}} */
export function consult(documents, asked) {
  met = [];
  try {
    const answer = run(documents, structuredClone(asked));
    return { answer, met };
  } catch (error) {
    return { answer: { failure: String(error) }, met };
  }
}
