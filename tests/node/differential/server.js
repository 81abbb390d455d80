// Plait's answers, from a running server.

import { COLLECTION } from "./pipelines.js";

/** @import { Json } from "./random.js" */
/** @import { Answer, Case } from "./answer.js" */

export class Server {
  /**
   * @param {string[]} urls Each request goes to the next.
   * @param {string} name The start of its collections' names.
   */
  constructor(urls, name) {
    this.urls = urls;
    this.name = name;
    this.requests = 0;
    this.collections = 0;
  }

  /**
   * Stores the documents in a new collection, and returns its name.
   * @param {Json[]} documents
   * @returns {Promise<string>}
   */
  async store(documents) {
    const name = `${this.name}_${this.collections++}`;
    await this.send("POST", `collections/${name}/docs`, documents);
    return name;
  }

  /**
   * An update is rolled back, so that every case sees the same documents.
   * @param {string} collection
   * @param {Case} asked
   * @returns {Promise<Answer>}
   */
  async answer(collection, { route, body }) {
    const path = `collections/${collection}`;
    try {
      if (route !== "update") return await this.send("POST", `${path}/${route}`, body, { collection });
      const { id: transaction } = await this.send("POST", "transactions", {});
      try {
        const { matched } = await this.send(
          "POST",
          `${path}/update`,
          { ...body, many: true },
          { transaction },
        );
        return {
          ...(await this.send("POST", `${path}/find`, { sort: { _id: 1 } }, { transaction })),
          matched,
        };
      } finally {
        await this.send("DELETE", `transactions/${transaction}`, {});
      }
    } catch (error) {
      return { failure: String(error) };
    }
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {unknown} body
   * @param {{transaction?: string, collection?: string}} within
   * @returns {Promise<any>}
   */
  async send(method, path, body, { transaction, collection = "" } = {}) {
    const reply = await fetch(`${this.urls[this.requests++ % this.urls.length]}/v1/${path}`, {
      method,
      headers: transaction ? { "Plait-Transaction": transaction } : {},
      body: method === "DELETE" ? undefined : write(body).replaceAll(COLLECTION, collection),
    });
    const text = await reply.text();
    if (!reply.ok) throw new Error(`${reply.status} ${text}`);
    return (
      text &&
      JSON.parse(text, (_, value) =>
        value?.$date ? new Date(Number(value.$date.$numberLong) || value.$date) : value,
      )
    );
  }
}

/** As Extended JSON. @type {(value: unknown) => string} */
export const write = (value) =>
  JSON.stringify(
    value,
    /** @this {Json} */ function (name, plain) {
      return this[name] instanceof Date ? { $date: plain } : plain;
    },
  );
