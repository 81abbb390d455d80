// The replies of the four models, brought into one form for tables and drawings.

import { field, fields, items, plain, write } from "./json.js";

/**
 * @typedef {{id: string, caption: string, kind: string, detail: unknown}} Vertex
 * @typedef {{id: string, from: string, to: string, caption: string}} Link
 * @typedef {{vertices: Map<string, Vertex>, links: Map<string, Link>}} Network
 * @typedef {object} Answer
 * @property {string[]} columns
 * @property {Map<string, unknown>[]} rows
 * @property {(value: unknown) => string | undefined} [describe] The model's own notation for a value.
 * @property {Network} [network]
 * @property {string} [cursor] There is another page.
 * @property {string} [note]
 */

/**
 * @param {Map<string, unknown>[]} rows
 * @param {unknown} [reply]
 * @returns {Answer}
 */
function ofRows(rows, reply) {
  const cursor = field(reply, "cursor");
  const columns = [...new Set(rows.flatMap((row) => [...row.keys()]))];
  return { columns, rows, cursor: typeof cursor === "string" ? cursor : undefined };
}

/**
 * @param {unknown} reply
 * @returns {Answer}
 */
export function ofDocuments(reply) {
  /** @param {unknown} value */
  const describe = (value) => {
    const text = field(value, "$oid") ?? field(value, "$date") ?? field(value, "$numberDecimal");
    return typeof text === "string" ? text : undefined;
  };
  const documents = field(reply, "documents");
  if (documents === undefined) return ofRows([fields(reply)]);
  const explained = field(reply, "explain");
  const note = explained === undefined ? undefined : write(explained);
  return { ...ofRows(items(documents).map(fields), reply), describe, note };
}

/** @param {unknown} reply */
export function ofTableRows(reply) {
  /** @param {unknown} row */
  const flatten = (row) => {
    const cells = new Map([["key", field(row, "key")]]);
    for (const [family, columns] of fields(field(row, "cells"))) {
      // A colon in a family's name would make two cells one.
      const prefix = /[:"]/.test(family) ? write(family) : family;
      for (const [column, value] of fields(columns)) cells.set(`${prefix}:${column}`, value);
    }
    return cells;
  };
  return ofRows(items(field(reply, "rows")).map(flatten), reply);
}

/** @param {unknown} value */
const isNode = (value) => fields(value).has("elementId") && fields(value).has("labels");
/** @param {unknown} value */
const isEdge = (value) => fields(value).has("elementId") && fields(value).has("startNodeElementId");

/**
 * @param {unknown} value
 * @returns {string | undefined}
 */
function describeElement(value) {
  const properties = fields(field(value, "properties"));
  const rest = properties.size > 0 ? ` ${write(properties)}` : "";
  const labels = items(field(value, "labels")).map((label) => `:${plain(label)}`);
  if (isNode(value)) return `(${`${labels.join("")}${rest}`.trim()})`;
  if (isEdge(value)) return `[:${plain(field(value, "type"))}${rest}]`;
  const parts = items(value).map(describeElement);
  return parts.length > 0 && !parts.includes(undefined) ? `[${parts.join(", ")}]` : undefined;
}

/**
 * Adds the nodes and edges that `value` holds, at any depth.
 * @param {Network} network
 * @param {unknown} value
 */
function gather(network, value) {
  const id = plain(field(value, "elementId"));
  if (isNode(value)) {
    const properties = fields(field(value, "properties"));
    const names = ["name", "title", "code"].map((name) => properties.get(name));
    const caption = [...names, ...properties.values()].find((it) => typeof it === "string") ?? `#${id}`;
    const kind = items(field(value, "labels")).map(plain).join(":") || "no label";
    network.vertices.set(id, { id, caption, kind, detail: value });
  } else if (isEdge(value)) {
    const [from, to] = ["startNodeElementId", "endNodeElementId"].map((end) => plain(field(value, end)));
    network.links.set(id, { id, from, to, caption: plain(field(value, "type")) });
    for (const end of [from, to].filter((it) => !network.vertices.has(it))) {
      const detail = new Map([["elementId", end]]);
      network.vertices.set(end, { id: end, caption: `#${end}`, kind: "not in the result", detail });
    }
  } else {
    for (const part of value instanceof Map ? value.values() : items(value)) gather(network, part);
  }
}

/**
 * A row for each step of a plan, above the steps that feed it.
 * @param {unknown} step
 * @param {string} indent
 * @returns {Map<string, unknown>[]}
 */
function operators(step, indent) {
  const operator = `${indent}${plain(field(step, "operatorType"))}`;
  const own = new Map([["Operator", operator], ...fields(field(step, "arguments"))]);
  return [own, ...items(field(step, "children")).flatMap((child) => operators(child, `${indent}· `))];
}

/**
 * @param {unknown} reply
 * @returns {Answer}
 */
export function ofCypher(reply) {
  const plan = field(reply, "queryPlan");
  if (plan) return ofRows(operators(plan, ""));
  const columns = items(field(field(reply, "data"), "fields")).map(plain);
  const values = items(field(field(reply, "data"), "values")).map(items);
  const rows = values.map((cells) => new Map(columns.map((name, index) => [name, cells[index]])));
  const network = { vertices: new Map(), links: new Map() };
  gather(network, values);
  const counts = [...fields(field(reply, "counters"))].map(([name, count]) => [name, write(count)]);
  const changed = counts.filter(([, count]) => Number(count) > 0);
  const note = changed.map(([name, count]) => `${name.replace(/[A-Z]/g, " $&").toLowerCase()}: ${count}`);
  return { columns, rows, describe: describeElement, network, note: note.join(", ") };
}

/**
 * A page of /nodes or /edges.
 * @param {unknown} reply
 */
export function ofElements(reply) {
  /** @param {unknown} element */
  const flatten = (element) => {
    const own = [...fields(element)].filter(([name]) => name !== "properties");
    const properties = [...fields(field(element, "properties"))];
    return new Map([...own, ...properties.map(([name, it]) => /** @type {const} */ ([`.${name}`, it]))]);
  };
  return ofRows(items(field(reply, "nodes") ?? field(reply, "edges")).map(flatten), reply);
}

const XSD = "http://www.w3.org/2001/XMLSchema#";

/**
 * As Turtle would write a term of SPARQL's JSON results.
 * @param {unknown} term
 */
function describeTerm(term) {
  if (term === null) return "default";
  const [type, language, datatype] = ["type", "xml:lang", "datatype"].map((name) => field(term, name));
  const value = plain(field(term, "value"));
  if (type === "uri") return `<${value}>`;
  if (type === "bnode") return `_:${value}`;
  if (language) return `${write(value)}@${plain(language)}`;
  if (!datatype || datatype === `${XSD}string`) return write(value);
  if (datatype === `${XSD}integer` && /^[+-]?\d+$/.test(value)) return value;
  const iri = plain(datatype);
  return `${write(value)}^^${iri.startsWith(XSD) ? iri.replace(XSD, "xsd:") : `<${iri}>`}`;
}

/**
 * Rows of terms. With three columns or more, the first three are drawn as triples.
 * @param {Answer} answer
 * @returns {Answer}
 */
function ofTerms(answer) {
  /** @type {Network} */
  const network = { vertices: new Map(), links: new Map() };
  /** @param {unknown} term */
  const caption = (term) => {
    const value = plain(field(term, "value"));
    return (field(term, "type") === "uri" && value.split(/[#/:]/).pop()) || value;
  };
  for (const row of answer.columns.length >= 3 ? answer.rows : []) {
    const terms = answer.columns.slice(0, 3).map((name) => row.get(name));
    if (terms.includes(undefined)) continue;
    const [from, predicate, to] = terms.map(describeTerm);
    for (const term of [terms[0], terms[2]]) {
      const [id, type] = [describeTerm(term), field(term, "type")];
      const kind = type === "uri" ? "IRI" : type === "bnode" ? "blank node" : "literal";
      network.vertices.set(id, { id, caption: caption(term), kind, detail: term });
    }
    const id = `${from} ${predicate} ${to}`;
    network.links.set(id, { id, from, to, caption: caption(terms[1]) });
  }
  return { ...answer, describe: describeTerm, network };
}

/**
 * A page of /triples.
 * @param {unknown} reply
 */
export function ofTriples(reply) {
  return ofTerms(ofRows(items(field(reply, "triples")).map(fields), reply));
}

/**
 * The result of SELECT or ASK, or a plan.
 * @param {unknown} reply
 * @returns {Answer}
 */
export function ofSolutions(reply) {
  if (fields(reply).has("boolean")) return ofRows([new Map([["answer", field(reply, "boolean")]])]);
  const columns = items(field(field(reply, "head"), "vars")).map(plain);
  return ofTerms({ columns, rows: items(field(field(reply, "results"), "bindings")).map(fields) });
}

/**
 * One term of N-Triples, in the form of SPARQL's JSON results.
 * @param {string} text
 */
function readTerm(text) {
  /** @param {Record<string, string>} members */
  const term = (members) => new Map(Object.entries(members));
  if (text.startsWith("<")) return term({ type: "uri", value: text.slice(1, -1) });
  if (text.startsWith("_:")) return term({ type: "bnode", value: text.slice(2) });
  const end = text.lastIndexOf('"');
  /** @type {Record<string, string>} */
  const escapes = { b: "\b", t: "\t", n: "\n", f: "\f", r: "\r" };
  const value = text.slice(1, end).replace(/\\(u.{4}|U.{8}|.)/g, (_, code) => {
    return code.length > 1 ? String.fromCodePoint(parseInt(code.slice(1), 16)) : (escapes[code] ?? code);
  });
  const suffix = text.slice(end + 1);
  if (suffix.startsWith("@")) return term({ type: "literal", value, "xml:lang": suffix.slice(1) });
  return term({ type: "literal", value, ...(suffix && { datatype: suffix.slice(3, -1) }) });
}

/**
 * The result of CONSTRUCT or DESCRIBE.
 * @param {string} text N-Triples as the server writes them, with one space between terms.
 */
export function ofNTriples(text) {
  const columns = ["subject", "predicate", "object"];
  const lines = text.split("\n").filter((line) => line !== "");
  const rows = lines.map((line) => {
    const [subject, predicate] = line.split(" ", 2);
    const terms = [subject, predicate, line.slice(subject.length + predicate.length + 2, -2)];
    return new Map(columns.map((name, index) => [name, readTerm(terms[index])]));
  });
  return ofTerms({ columns, rows });
}
