// Signing in, the data browser, the query editor and the open transactions.

import assert from "node:assert/strict";

import { MARKUP } from "./server.js";

/** @import { Page } from "playwright-core" */
/** @typedef {{page: Page, server: import("./server.js").Server, picture: (name: string) => Promise<void>}} Scene */

/**
 * By keyboard.
 * @param {Page} page
 * @param {"link" | "button"} role
 * @param {string} name
 */
export async function press(page, role, name) {
  await page.getByRole(role, { name, exact: true }).press("Enter");
}

/**
 * Waits for the table of results that holds `sign`, and returns its rows, headings first.
 * @param {Page} page
 * @param {string} sign
 */
async function results(page, sign) {
  const table = page.locator('table[aria-label="Results"]', { hasText: sign });
  await table.waitFor();
  assert.equal(await page.locator("main img").count(), 0);
  return (await table.innerText())
    .split("\n")
    .filter(Boolean)
    .map((row) => row.split("\t"));
}

/** @param {Scene} scene */
export async function signIn({ page, server, picture }) {
  const response = await page.goto(server.url);
  assert.match(
    response?.headers()["content-security-policy"] ?? "",
    /^default-src 'none'; script-src 'self';/,
  );
  const field = page.getByRole("dialog").getByLabel("Token", { exact: true });
  await field.fill("mistaken");
  await field.press("Enter");
  await page.getByText("does not accept that token").waitFor();
  await picture("sign-in");
  await field.fill(server.token);
  await field.press("Enter");
  await page.locator("#health", { hasText: "Healthy" }).waitFor();
}

/** @param {Scene} scene */
export async function browse({ page, picture }) {
  await press(page, "link", "Data");
  await press(page, "link", `${MARKUP}/#`);
  assert.deepEqual(await results(page, "onerror"), [
    ["_id", "n", "7", "__proto__", MARKUP],
    ["a", "9007199254740993", "1.0", '"5"', MARKUP],
  ]);

  await press(page, "link", "people");
  assert.equal((await results(page, "1899")).length, 1 + 100);
  await press(page, "button", "Next");
  assert.equal((await results(page, "1929")).length, 1 + 30);
  await page.keyboard.press("ArrowDown");
  await page.keyboard.press("Enter");
  assert.equal(JSON.parse(await page.getByLabel("The selected row").innerText()).born, 1901);
  await picture("data");
  await page.getByLabel("Filter").fill('{"born": 1815}');
  await page.keyboard.press("Enter");
  assert.deepEqual((await results(page, "1815")).slice(1), [["15", "London", "1815"]]);

  await press(page, "link", "readings");
  assert.deepEqual((await results(page, "log:n"))[1], ["r1", "-9223372036854775807", MARKUP]);
  await press(page, "link", "circle");
  assert.deepEqual((await results(page, "Machine"))[3].slice(1), ['["Machine"]', MARKUP, "9007199254740993"]);
  await press(page, "button", "Edges");
  assert.equal((await results(page, "TAUGHT")).length, 1 + 6);
  await press(page, "button", "Neighbours");
  assert.equal((await results(page, "[:TAUGHT]")).length, 1 + 6);
  await press(page, "link", "library");
  assert.deepEqual((await results(page, "urn:born"))[1], ["<urn:ada>", "<urn:born>", "1815", "default"]);
}

/** @param {Scene} scene */
export async function query({ page, picture }) {
  /** @type {(language: string, name: string, text: string) => Promise<void>} */
  const run = async (language, name, text) => {
    await press(page, "button", language);
    await page.getByRole("combobox").fill(name);
    await page.getByRole("textbox", { name: "Query" }).fill(text);
    await page.keyboard.press("Control+Enter");
  };
  await press(page, "link", "Query");
  await run("Find", "people", '{"sort": {"born": -1}, "limit": 1}');
  await results(page, "1929");
  await press(page, "button", "Next");
  assert.deepEqual((await results(page, "1928")).slice(1), [["128", "Turin", "1928"]]);
  await run("Pipeline", "people", '[{"$sortByCount": "$city"}, {"$limit": 1}]');
  assert.deepEqual((await results(page, "count")).slice(1), [["London", "44"]]);

  await run("SPARQL", "library", "CONSTRUCT WHERE { ?s <urn:wrote> ?o }");
  assert.equal((await results(page, "urn:wrote"))[1][2], `"${MARKUP}\\n\\"ü\\""@en`);
  await run("SPARQL", "library", "DELETE DATA { <urn:ada> <urn:born> 1815 }");
  await page.getByText("The update is committed.").waitFor();
  await run("SPARQL", "library", "SELECT ?s ?p ?o { ?s ?p ?o }");
  assert.equal((await results(page, "urn:knows")).length, 1 + 2);

  await run("Cypher", "circle", "MATCH (a)\nRETURN a +");
  await page.getByRole("alert").getByText("line 2").waitFor();
  await run("Cypher", "circle", "MATCH path = ()-->()\nRETURN path");
  await press(page, "button", "Graph");
  assert.deepEqual([await page.locator(".vertex").count(), await page.locator(".link").count()], [4, 6]);
  const engine = page.getByLabel(MARKUP);
  const place = await engine.getAttribute("transform");
  await engine.press("ArrowRight");
  assert.notEqual(await engine.getAttribute("transform"), place);
  assert.match(await page.getByLabel("The selected node").innerText(), /"parts": 9007199254740993\n/);
  await picture("query");
}

/** @param {Scene} scene */
export async function abortTransaction({ page, server, picture }) {
  const begin = async () => (await server.call("POST", "transactions", { locking: "pessimistic" })).id;
  const [holder, waiter] = [await begin(), await begin()];
  await server.call("PUT", "collections/people/docs/1", {}, holder);
  const options = "timeout_ms=90000&lock_timeout_ms=90000";
  const waiting = server.call("DELETE", `collections/people/docs/1?${options}`, undefined, waiter);

  await press(page, "link", "Transactions");
  await page.locator("tr", { hasText: waiter }).locator(".awaited", { hasText: holder }).waitFor();
  await picture("transactions");
  page.once("dialog", (question) => question.accept());
  await press(page, "button", `Abort ${holder}`);
  assert.equal((await waiting).city, "Paris");
  assert.equal((await server.call("GET", `transactions/${holder}`)).state, "aborted");
  await server.call("DELETE", `transactions/${waiter}`);
  await page.getByText("No transaction is open.").waitFor();
}
