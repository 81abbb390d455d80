// The server as the test reaches it without the browser, and the data that the pages are to show.

import assert from "node:assert/strict";

/** Stands in every place that holds a user's text. */
export const MARKUP = "<img src=x onerror=alert(1)>";

export class Server {
  /**
   * @param {string} url
   * @param {string} token
   */
  constructor(url, token) {
    this.url = url;
    this.token = token;
  }

  /**
   * @param {string} method
   * @param {string} path After /v1/.
   * @param {unknown} [content] A string is sent as it is.
   * @param {string} [transaction]
   */
  async call(method, path, content, transaction) {
    const headers = {
      authorization: `Bearer ${this.token}`,
      ...(transaction && { "plait-transaction": transaction }),
    };
    const body = typeof content === "string" ? content : JSON.stringify(content);
    const response = await fetch(`${this.url}/v1/${path}`, { method, headers, body });
    const text = await response.text();
    assert(response.ok, `${method} ${path}: ${text}`);
    return text ? JSON.parse(text) : null;
  }

  async fill() {
    const exact = `{"_id": "a", "n": 9007199254740993, "7": 1.0, "__proto__": "5", "${MARKUP}": "${MARKUP}"}`;
    await this.call("POST", `collections/${encodeURIComponent(`${MARKUP}/#`)}/docs`, exact);
    const cities = ["London", "Paris", "Turin"];
    const people = Array.from({ length: 130 }, (_, id) => ({
      _id: id,
      city: cities[id % 3],
      born: 1800 + id,
    }));
    await this.call("POST", "collections/people/docs", people);
    await this.call(
      "PATCH",
      "tables/readings/rows/r1",
      `{"log": {"n": -9223372036854775807, "note": "${MARKUP}"}}`,
    );
    const statement = `
      CREATE (ada:Person {name: "Ada"})-[:KNOWS]->(charles:Person {name: "Charles"})-[:KNOWS]->(ada),
        (charles)-[:BUILT]->(engine:Machine {name: $markup, parts: 9007199254740993}),
        (ada)-[:DESCRIBED]->(engine), (ada)-[:CITES]->(ada), (:Person {name: "Mary"})-[:TAUGHT]->(ada)`;
    await this.call("POST", "graphs/circle/cypher", { statement, parameters: { markup: MARKUP } });
    const triples = `<urn:ada> <urn:wrote> "${MARKUP}\\n\\"ü\\""@en; <urn:born> 1815; <urn:knows> <urn:charles>`;
    await this.call("POST", "rdf/library/sparql", `INSERT DATA { ${triples} }`);
  }
}
