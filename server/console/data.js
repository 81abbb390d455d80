// The data browser.

import { ofCypher, ofDocuments, ofElements, ofTableRows, ofTriples } from "./answers.js";
import { read } from "./api.js";
import { names } from "./catalog.js";
import { choice, fill, form, html, problem } from "./dom.js";
import { parse, write } from "./json.js";
import { PAGE_ROWS, Results } from "./results.js";

/** @import { Model } from "./catalog.js" */
/** @import { Source } from "./results.js" */

/**
 * One way to look at an object.
 * @typedef {object} Part
 * @property {string} title
 * @property {string} narrowing The label of the field that narrows it down.
 * @property {string} example
 * @property {(name: string, wanted: string) => Source} source
 */

/**
 * A listing that one option narrows down.
 * @param {Model} model
 * @param {string} action
 * @param {string} option
 * @param {(reply: unknown) => import("./answers.js").Answer} convert
 * @returns {Part["source"]}
 */
function listing(model, action, option, convert) {
  return (name, wanted) => async (cursor, signal) => {
    const options = { [option]: wanted, limit: `${PAGE_ROWS}`, cursor };
    return convert(await read([model, name, action], { options, signal }));
  };
}

/** @type {Part["source"]} */
const documents = (name, wanted) => async (cursor, signal) => {
  const filter = parse(wanted.trim() || "{}");
  const body = write(new Map(Object.entries({ filter, limit: PAGE_ROWS, ...(cursor && { cursor }) })));
  return ofDocuments(await read(["collections", name, "find"], { body, signal }));
};

/** @type {Part["source"]} */
const neighbourhood = (name, wanted) => async (_, signal) => {
  if (!/^\d{0,18}$/.test(wanted)) throw new Error("A node's id is a whole number.");
  const match = wanted ? `(a)-[r]-(b) WHERE id(a) = ${BigInt(wanted)}` : "(a)-[r]->(b)";
  const body = JSON.stringify({ statement: `MATCH ${match} RETURN a, r, b LIMIT ${PAGE_ROWS}` });
  return ofCypher(await read(["graphs", name, "cypher"], { body, signal }));
};

/** @type {{model: Model, title: string, parts: Part[]}[]} */
const MODELS = [
  {
    model: "collections",
    title: "Collections",
    parts: [
      { title: "Documents", narrowing: "Filter", example: '{"born": {"$lt": 1900}}', source: documents },
    ],
  },
  {
    model: "tables",
    title: "Tables",
    parts: [
      {
        title: "Rows",
        narrowing: "Key prefix",
        example: "",
        source: listing("tables", "rows", "prefix", ofTableRows),
      },
    ],
  },
  {
    model: "graphs",
    title: "Graphs",
    parts: [
      {
        title: "Nodes",
        narrowing: "Label",
        example: "",
        source: listing("graphs", "nodes", "label", ofElements),
      },
      {
        title: "Edges",
        narrowing: "Type",
        example: "",
        source: listing("graphs", "edges", "type", ofElements),
      },
      { title: "Neighbours", narrowing: "Node id", example: "", source: neighbourhood },
    ],
  },
  {
    model: "rdf",
    title: "RDF datasets",
    parts: [
      {
        title: "Triples",
        narrowing: "Subject",
        example: "<urn:ada>",
        source: listing("rdf", "triples", "s", ofTriples),
      },
    ],
  },
];

/**
 * @param {string} name
 * @param {Part[]} parts
 * @param {AbortSignal} leaving
 */
function browse(name, parts, leaving) {
  const results = new Results(leaving);
  const [wanted, label] = [html("input", { class: "code", spellcheck: "false" }), html("span")];
  let [part] = parts;
  const load = () => results.load(part.source(name, wanted.value));
  /** @param {string} title */
  const turnTo = (title) => {
    part = parts.find((it) => it.title === title) ?? part;
    [label.textContent, wanted.placeholder, wanted.value] = [part.narrowing, part.example, ""];
    load();
  };
  const titles = parts.map(({ title }) => title);
  const fields = [html("label", { class: "wide" }, label, wanted), html("button", {}, "Show")];
  const narrowing = form(
    load,
    html("div", { class: "bar" }, parts.length > 1 && choice(titles, turnTo), ...fields),
  );
  turnTo(part.title);
  const heading = html("h2", { class: "name", tabindex: -1 }, name);
  return { heading, content: html("section", { class: "card" }, heading, narrowing, results.element) };
}

/**
 * @param {(typeof MODELS)[number]} entry
 * @param {string[]} place
 * @param {HTMLInputElement} search
 * @param {AbortSignal} leaving
 */
function shelf({ model, title }, place, search, leaving) {
  const list = html("ul", { "aria-label": title });
  /** @param {string} name */
  const link = (name) => {
    const current = place[0] === model && place[1] === name ? "page" : undefined;
    const href = `#/data/${model}/${encodeURIComponent(name)}`;
    return html("li", {}, html("a", { href, title: name, "aria-current": current }, name));
  };
  names(model, leaving).then(
    ({ found, isWhole }) => {
      const draw = () => {
        const matches = found.filter((name) => name.toLowerCase().includes(search.value.toLowerCase()));
        const isCut = matches.length > PAGE_ROWS || !isWhole;
        const remark = isCut ? "and more" : matches.length === 0 && "none";
        fill(
          list,
          ...matches.slice(0, PAGE_ROWS).map(link),
          remark && html("li", { class: "quiet" }, remark),
        );
      };
      search.addEventListener("input", draw);
      draw();
    },
    (error) => fill(list, html("li", {}, problem(error))),
  );
  return html("div", {}, html("h2", {}, title), list);
}

/** @type {import("./main.js").Page} */
export function showData(parent, leaving, place) {
  const search = html("input", { type: "search", placeholder: "Find a name", "aria-label": "Find a name" });
  const shelves = MODELS.map((entry) => shelf(entry, place, search, leaving));
  const parts = MODELS.find(({ model }) => model === place[0])?.parts;
  const shown = parts && place[1] ? browse(place[1], parts, leaving) : undefined;
  const invitation = html(
    "p",
    { class: "card quiet" },
    "Choose a collection, a table, a graph or a dataset.",
  );
  fill(
    parent,
    html("nav", { class: "card", "aria-label": "Data" }, search, ...shelves),
    shown?.content ?? invitation,
  );
  shown?.heading.focus();
}
