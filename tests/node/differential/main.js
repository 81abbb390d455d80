// usage: main.js SEED CASES NAME URL...
//
// Asks Plait and mingo the same generated finds, updates and pipelines, and fails if they differ.
// Where mingo met a listed exception, the case is asked again without the documents that it met it
// on, and must then agree. A case that cannot be freed of exceptions is replaced by another.

import process from "node:process";

import { agree } from "./answer.js";
import { documents } from "./documents.js";
import { EXCEPTIONS } from "./exceptions.js";
import { find } from "./finds.js";
import { consult } from "./oracle.js";
import { aggregate } from "./pipelines.js";
import { Random } from "./random.js";
import { Server, write } from "./server.js";
import { update } from "./updates.js";

/** @import { Answer, Case } from "./answer.js" */
/** @import { Json } from "./random.js" */

const DOCUMENTS = 24;
const CASES_PER_COLLECTION = 100;
const MAX_FAILURES_SHOWN = 20;

/** Of every five cases. @type {[Case["route"], (random: Random) => Json][]} */
const MIX = [
  ["find", find],
  ["update", update],
  ["find", find],
  ["aggregate", aggregate],
  ["aggregate", aggregate],
];

/** @typedef {"agreed" | "agreed on the other documents" | "replaced" | "differed"} Verdict */

/** @type {string[]} */
const failures = [];

/** @type {(asked: Case, ids: unknown[]) => Case} */
function without({ route, body }, ids) {
  const others = { _id: { $nin: ids } };
  if (route === "aggregate") return { route, body: { pipeline: [{ $match: others }, ...body.pipeline] } };
  return { route, body: { ...body, filter: { ...others, ...body.filter } } };
}

/** @type {(stored: Json[], asked: Case, found: Answer, expected: Answer) => string} */
function describe(stored, asked, found, expected) {
  const lines = [`${asked.route} ${write(asked.body)}`];
  if (found.failure || expected.failure)
    return [...lines, `  Plait: ${found.failure}`, `  mingo: ${expected.failure}`].join("\n");
  const [left, right] = [found.documents ?? [], expected.documents ?? []];
  const at = [...left, ...right].findIndex(
    (_, at) => !agree({ documents: [left[at]] }, { documents: [right[at]] }),
  );
  const inputs = stored.filter(({ _id }) => _id === left[at]?._id || _id === right[at]?._id);
  return [
    ...lines,
    ...inputs.map((it) => `  stored: ${write(it)}`),
    `  Plait: ${write(left[at])}`,
    `  mingo: ${write(right[at])}`,
  ].join("\n");
}

/** @type {(server: Server, collection: string, stored: Json[], whole: Case) => Promise<Verdict>} */
async function judge(server, collection, stored, whole) {
  let [asked, { answer, met }] = [whole, consult(stored, whole)];
  let found = await server.answer(collection, asked);
  if (agree(found, answer)) return "agreed";
  const leftOut = new Set();
  while (met.length > 0) {
    const before = leftOut.size;
    for (const [, id] of met) if (stored.some(({ _id }) => _id === id)) leftOut.add(id);
    if (leftOut.size === before || leftOut.size === stored.length) return "replaced";
    asked = without(whole, [...leftOut]);
    ({ answer, met } = consult(stored, asked));
  }
  if (asked !== whole) found = await server.answer(collection, asked);
  if (agree(found, answer)) return "agreed on the other documents";
  failures.push(describe(stored, asked, found, answer));
  return "differed";
}

/**
 * Plait must give the manual's answer, and mingo another: an exception that it no longer needs goes.
 * @type {(server: Server) => Promise<void>}
 */
async function checkExceptions(server) {
  for (const exception of EXCEPTIONS) {
    const { stored, asked, expected } = exception.example;
    const found = await server.answer(await server.store(stored), asked);
    const { answer, met } = consult(stored, asked);
    if (!agree(found, expected)) failures.push(`Plait breaks the rule "${exception.rule}": ${write(found)}`);
    if (agree(answer, expected)) failures.push(`mingo keeps the rule "${exception.rule}"`);
    if (!met.some(([it]) => it === exception)) failures.push(`the example misses "${exception.rule}"`);
  }
}

/** @type {(server: Server, random: Random, count: number) => Promise<Record<string, number>>} */
async function checkCases(server, random, count) {
  /** @type {Record<string, number>} */
  const tally = {};
  let [stored, collection] = [/** @type {Json[]} */ ([]), ""];
  for (let index = 0; index < count; index++) {
    if (index % CASES_PER_COLLECTION === 0) {
      stored = documents(random, DOCUMENTS);
      collection = await server.store(stored);
    }
    const [route, generate] = MIX[index % MIX.length];
    let verdict;
    do {
      verdict = await judge(server, collection, stored, { route, body: generate(random) });
      tally[`${route}: ${verdict}`] = (tally[`${route}: ${verdict}`] ?? 0) + 1;
    } while (verdict === "replaced");
  }
  return tally;
}

const [seed, count, name, ...urls] = process.argv.slice(2);
const server = new Server(urls, name);
await checkExceptions(server);
const tally = await checkCases(server, new Random(Number(seed)), Number(count));
for (const failure of failures.slice(0, MAX_FAILURES_SHOWN)) console.log(failure);
for (const outcome of Object.keys(tally).sort()) console.log(`${outcome}: ${tally[outcome]}`);
console.log(`${count} cases, ${EXCEPTIONS.length} exceptions, ${failures.length} failures`);
process.exitCode = failures.length > 0 ? 1 : 0;
