// The query editor.

import { ofCypher, ofDocuments, ofNTriples, ofSolutions } from "./answers.js";
import { read, send } from "./api.js";
import { names } from "./catalog.js";
import { choice, fill, form, html } from "./dom.js";
import { fields, parse, write } from "./json.js";
import { PAGE_ROWS, Results } from "./results.js";

/**
 * @typedef {object} Language
 * @property {string} title
 * @property {import("./catalog.js").Model} model
 * @property {string} noun
 * @property {string} example
 * @property {(name: string, text: string, parameters: string) => import("./results.js").Source} source
 */

/** @type {Language[]} */
const LANGUAGES = [
  {
    title: "Find",
    model: "collections",
    noun: "Collection",
    example: `{\n  "filter": {},\n  "sort": {"_id": 1},\n  "limit": ${PAGE_ROWS}\n}`,
    source: (name, text) => async (cursor, signal) => {
      // The first page is sent as typed, so that an error names the right line and column.
      const body = cursor ? write(fields(parse(text)).set("cursor", cursor)) : text;
      return ofDocuments(await read(["collections", name, "find"], { body, signal }));
    },
  },
  {
    title: "Pipeline",
    model: "collections",
    noun: "Collection",
    example: '[\n  {"$match": {}},\n  {"$count": "documents"}\n]',
    source: (name, text) => async (cursor, signal) => {
      const body = `{"pipeline": ${text}, "limit": ${PAGE_ROWS}${cursor ? `, "cursor": ${write(cursor)}` : ""}}`;
      return ofDocuments(await read(["collections", name, "aggregate"], { body, signal }));
    },
  },
  {
    title: "Cypher",
    model: "graphs",
    noun: "Graph",
    example: "MATCH (a)-[r]->(b)\nRETURN a, r, b\nLIMIT 50",
    source: (name, statement, given) => async (_, signal) => {
      const body = write(new Map(Object.entries({ statement, parameters: parse(given.trim() || "{}") })));
      return ofCypher(await read(["graphs", name, "cypher"], { body, signal }));
    },
  },
  {
    title: "SPARQL",
    model: "rdf",
    noun: "Dataset",
    example: "SELECT ?s ?p ?o\nWHERE { ?s ?p ?o }\nLIMIT 50",
    source: (name, body) => async (_, signal) => {
      const accept = "application/sparql-results+json, application/n-triples";
      const response = await send(["rdf", name, "sparql"], { body, accept, signal });
      if (response.status === 204) return { columns: [], rows: [], note: "The update is committed." };
      const isJson = response.headers.get("content-type")?.includes("json");
      return isJson ? ofSolutions(parse(await response.text())) : ofNTriples(await response.text());
    },
  },
];

const LANGUAGE_KEY = "plait-language";

/** @type {import("./main.js").Page} */
export function showQuery(parent, leaving) {
  const results = new Results(leaving);
  const [noun, known] = [html("span"), html("datalist", { id: "names" })];
  const name = html("input", { list: "names", required: true, autocomplete: "off", spellcheck: "false" });
  const text = html("textarea", {
    class: "code",
    rows: 6,
    required: true,
    spellcheck: "false",
    "aria-label": "Query",
  });
  const parameters = html("input", { class: "code", placeholder: '{"name": "Ada"}', spellcheck: "false" });
  const withParameters = html("label", { class: "wide" }, "Parameters", parameters);
  let [language] = LANGUAGES;

  /** @param {string | null} title */
  const turnTo = (title) => {
    const chosen = (language = LANGUAGES.find((it) => it.title === title) ?? language);
    sessionStorage.setItem(LANGUAGE_KEY, chosen.title);
    [noun.textContent, withParameters.hidden] = [chosen.noun, chosen.title !== "Cypher"];
    name.value = sessionStorage.getItem(`plait-name-${chosen.model}`) ?? "";
    text.value = sessionStorage.getItem(`plait-draft-${chosen.title}`) ?? chosen.example;
    fill(known);
    // Without suggestions a name can still be typed, and running the query says what is wrong.
    const offered = names(chosen.model, leaving).catch(() => ({ found: [] }));
    offered.then(({ found }) => {
      if (language !== chosen) return;
      fill(known, ...found.map((value) => html("option", { value })));
      if (document.activeElement !== name) name.value ||= found[0] ?? "";
    });
  };
  turnTo(sessionStorage.getItem(LANGUAGE_KEY));

  const titles = LANGUAGES.map(({ title }) => title);
  const target = html("label", {}, noun, name);
  const editor = form(
    () => results.load(language.source(name.value, text.value, parameters.value)),
    html("div", { class: "bar" }, choice(titles, turnTo, language.title), target, withParameters, known),
    text,
    html(
      "div",
      { class: "bar" },
      html("span", { class: "quiet" }, "Ctrl+Enter runs it. A statement that writes is committed at once."),
      html("button", { class: "primary" }, "Run"),
    ),
  );
  editor.addEventListener("input", () => {
    sessionStorage.setItem(`plait-name-${language.model}`, name.value);
    sessionStorage.setItem(`plait-draft-${language.title}`, text.value);
  });
  editor.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    editor.requestSubmit();
  });
  editor.className = "card";
  results.element.classList.add("card");
  fill(parent, editor, results.element);
}
