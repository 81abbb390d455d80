// usage: main.js URL TOKEN
// Uses the console of a cluster of three as a person would. To have a node killed, it prints
// "kill ID". With PLAIT_SCREENSHOTS naming a folder, it leaves a picture of each page there.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import process from "node:process";

import { chromium } from "playwright-core";

import { watchFailover } from "./failover.js";
import { abortTransaction, browse, query, signIn } from "./pages.js";
import { Server } from "./server.js";

/** It is no claim about speed. */
const PATIENCE_MS = 90_000;

const [url, token] = process.argv.slice(2);
const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
const executablePath = process.env.PLAIT_CHROMIUM ?? onPath.find(existsSync);
assert(executablePath, "install chromium, or set PLAIT_CHROMIUM");

const server = new Server(url, token);
await server.fill();
const args = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
];
const browser = await chromium.launch({ executablePath, args });
try {
  const page = await browser.newPage({ viewport: { width: 1200, height: 780 } });
  page.setDefaultTimeout(PATIENCE_MS);
  /** @type {string[]} */
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.stack ?? error.message));
  // The browser also reports each refusal by the API, which the pages ask for and show.
  page.on(
    "console",
    (line) => line.text().startsWith("Failed to load resource") || complaints.push(line.text()),
  );
  page.on("request", (request) => request.url().startsWith(`${url}/`) || complaints.push(request.url()));

  /** @param {string} name */
  const picture = async (name) => {
    const folder = process.env.PLAIT_SCREENSHOTS;
    if (folder) await page.screenshot({ path: join(folder, `${name}.png`) });
  };
  try {
    for (const step of [signIn, browse, query, abortTransaction, watchFailover]) {
      await step({ page, server, picture });
      assert.deepEqual(complaints, []);
      console.log(`passed ${step.name}`);
    }
  } catch (error) {
    console.error(complaints.join("\n"), await page.locator("body").innerText());
    throw error;
  }
} finally {
  await browser.close();
}
