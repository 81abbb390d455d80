// The page of the cluster while a node dies, without a reload.

import assert from "node:assert/strict";

import { press } from "./pages.js";

/** @param {import("./pages.js").Scene} scene */
export async function watchFailover({ page, server, picture }) {
  await press(page, "link", "Cluster");
  await page.locator(".ring", { hasText: "Healthy" }).waitFor();
  await page.getByRole("link", { name: "Cluster" }).blur();
  await picture("cluster");
  /** @type {{node: number, shards: {id: number, primary: number | null, term: number}[]}} */
  let cluster;
  let shard;
  do {
    cluster = await server.call("GET", "cluster");
    const { node } = cluster;
    shard = cluster.shards.find(({ primary }) => primary !== null && primary !== node);
  } while (!shard);
  const victim = shard.primary;
  console.log(`kill ${victim}`);

  const changes = page.getByLabel("Changes");
  await changes.getByText(`Node ${victim} is down`).first().waitFor();
  const laterTerm = `(?!(${[...Array(shard.term + 1).keys()].join("|")})$)`;
  const election = new RegExp(
    `Node (?!${victim})\\d was elected primary of shard ${shard.id} in term ${laterTerm}`,
  );
  await changes.getByText(election).first().waitFor();
  await page.locator(".ring", { hasText: "1 node down" }).waitFor();
  const successor = new RegExp(`^Shard ${shard.id}: primary (?!${victim})`);
  await page.locator(".ring title", { hasText: successor }).waitFor({ state: "attached" });
  await page
    .locator(".ring .replica.absent")
    .nth(cluster.shards.length - 1)
    .waitFor({ state: "attached" });
  const row = page.getByRole("table", { name: "Nodes" }).locator("tr", { hasText: "down" });
  assert.match(await row.innerText(), new RegExp(`^${victim}\\s+down`));
  await picture("failover");
  await page.emulateMedia({ colorScheme: "dark" });
  await picture("failover-dark");

  console.log(`kill ${cluster.node}`);
  await page.getByRole("alert").getByText("This node does not answer.").waitFor();
  assert.equal(await page.locator("#outage a").count(), 2);
}
