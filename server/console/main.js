// Shows the page that the URL's fragment names, as in #/data/collections/people.

import { showCluster } from "./cluster.js";
import { showData } from "./data.js";
import { find, problem } from "./dom.js";
import { showQuery } from "./query.js";
import { showTransactions } from "./transactions.js";
import { watchCluster } from "./watch.js";

/** @typedef {(parent: HTMLElement, leaving: AbortSignal, place: string[]) => void} Page */

/** @type {Map<string, Page>} */
const PAGES = new Map([
  ["cluster", showCluster],
  ["data", showData],
  ["query", showQuery],
  ["transactions", showTransactions],
]);

const main = find("main", HTMLElement);
let leaving = new AbortController();

function navigate() {
  leaving.abort();
  leaving = new AbortController();
  const [, wanted, ...place] = location.hash.split("/");
  const name = PAGES.has(wanted) ? wanted : "cluster";
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${name}` ? "page" : null;
    if (link.ariaCurrent) document.title = `${link.textContent} · Plait`;
  }
  main.className = name;
  try {
    PAGES.get(name)?.(main, leaving.signal, place.map(decodeURIComponent));
  } catch (error) {
    main.replaceChildren(problem(error));
  }
}

addEventListener("hashchange", navigate);
navigate();
watchCluster();
