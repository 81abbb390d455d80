// An answer as a table, a drawing or JSON, with its further pages.

import { button, choice, counted, fill, html, problem, table } from "./dom.js";
import { drawNetwork } from "./drawing.js";
import { Digits, write } from "./json.js";

/** @import { Answer } from "./answers.js" */
/** @typedef {(cursor: string | undefined, signal: AbortSignal) => Promise<Answer>} Source */

export const PAGE_ROWS = 100;
const MAX_COLUMNS = 60;
const MAX_CELL_LETTERS = 200;

/**
 * @param {Answer} answer
 * @param {unknown} value
 */
function cell({ describe }, value) {
  if (value === undefined) return html("td");
  const json = write(value);
  // A string keeps its quotes where it could be taken for something else, or hides something.
  const isBare = json === `"${value}"` && !/^[\s[{]|^(|-?\d[\d.e+-]*|null|true|false)$|\s$/.test(`${value}`);
  const described = describe?.(value);
  const text = described ?? (typeof value === "string" && isBare ? value : json);
  const style =
    value instanceof Digits ? "number" : typeof value === "string" || described ? "text" : "other";
  return html(
    "td",
    { class: style },
    text.length > MAX_CELL_LETTERS ? `${text.slice(0, MAX_CELL_LETTERS)}…` : text,
  );
}

/**
 * The arrow keys move among the rows, and Enter or a click shows one whole.
 * @param {Answer} answer
 * @param {Map<string, unknown>[]} records
 */
function drawTable(answer, records) {
  const columns = answer.columns.slice(0, MAX_COLUMNS);
  const detail = html("pre", {
    class: "detail",
    tabindex: 0,
    "aria-label": "The selected row",
    hidden: true,
  });
  const rows = records.map((record, index) => {
    const cells = columns.map((name) => cell(answer, record.get(name)));
    const row = html("tr", { tabindex: index === 0 ? 0 : -1 }, ...cells);
    const select = () => {
      const isSelected = row.classList.contains("selected");
      rows.forEach((other) => other.classList.toggle("selected", other === row && !isSelected));
      [detail.textContent, detail.hidden] = [write(record, ""), isSelected];
    };
    row.addEventListener("click", select);
    row.addEventListener("keydown", (event) => {
      const next = rows[index + ({ ArrowDown: 1, ArrowUp: -1 }[event.key] ?? NaN)];
      if (event.key === "Enter") select();
      if (!next) return;
      event.preventDefault();
      [row.tabIndex, next.tabIndex] = [-1, 0];
      next.focus();
    });
    return row;
  });
  const hidden = answer.columns.length - columns.length;
  return [
    html(
      "div",
      { class: "beside" },
      html("div", { class: "records" }, table("Results", columns, rows)),
      detail,
    ),
    hidden > 0 &&
      html("p", { class: "quiet" }, `Select a row to see the other ${counted(hidden, "column")}.`),
  ];
}

export class Results {
  element = html("div", { class: "results" });
  #running = new AbortController();
  #view = "Table";

  /** @param {AbortSignal} leaving */
  constructor(leaving) {
    leaving.addEventListener("abort", () => this.#running.abort());
  }

  /**
   * @param {Source} source
   * @param {(string | undefined)[]} cursors Of the pages up to the one wanted.
   */
  async load(source, cursors = [undefined]) {
    const hadFocus = this.element.contains(document.activeElement);
    this.#running.abort();
    const running = (this.#running = new AbortController());
    const stop = () => {
      running.abort();
      fill(this.element, problem("Stopped waiting. A write may still take effect."));
    };
    fill(this.element, html("div", { class: "bar" }, html("span", {}, "Running…"), button("Stop", stop)));
    const started = performance.now();
    try {
      const answer = await source(cursors.at(-1), running.signal);
      if (running.signal.aborted) return;
      const { cursor } = answer;
      const back = cursors.length > 1 ? () => this.load(source, cursors.slice(0, -1)) : undefined;
      const on = cursor ? () => this.load(source, [...cursors, cursor]) : undefined;
      this.#show(answer, `${Math.round(performance.now() - started)} ms`, back, on);
      if (hadFocus) this.element.querySelector("tbody")?.rows[0]?.focus();
    } catch (error) {
      if (!running.signal.aborted) fill(this.element, problem(error));
    }
  }

  /**
   * An answer longer than a page is leafed through here, before the server is asked for more.
   * @param {Answer} answer
   * @param {string} duration
   * @param {(() => void) | undefined} back
   * @param {(() => void) | undefined} on
   */
  #show(answer, duration, back, on) {
    const { rows, network, note } = answer;
    const views = ["Table", ...(network?.vertices.size ? ["Graph"] : []), "JSON"];
    const [body, summary] = [html("div"), html("span", { class: "quiet", role: "status" })];
    let [first, view] = [0, views.includes(this.#view) ? this.#view : "Table"];
    /** @param {number} step */
    const leaf = (step) => {
      first += step;
      draw();
    };
    const previous = button("Previous", () => (first > 0 ? leaf(-PAGE_ROWS) : back?.()));
    const next = button("Next", () => (first + PAGE_ROWS < rows.length ? leaf(PAGE_ROWS) : on?.()));
    const draw = () => {
      const page = rows.slice(first, first + PAGE_ROWS);
      previous.disabled = first === 0 && !back;
      next.disabled = first + PAGE_ROWS >= rows.length && !on;
      previous.hidden = next.hidden = previous.disabled && next.disabled;
      const part = page.length < rows.length ? `${first + 1}–${first + page.length} of ` : "";
      summary.textContent = `${part}${counted(rows.length, "row")} in ${duration}${on ? "; more follow" : ""}`;
      if (view === "Graph" && network) fill(body, ...drawNetwork(network));
      else if (view === "JSON") fill(body, html("pre", { class: "detail", tabindex: 0 }, write(page, "")));
      else if (answer.columns.length > 0) fill(body, ...drawTable(answer, page));
      else fill(body);
    };
    /** @param {string} chosen */
    const choose = (chosen) => {
      view = this.#view = chosen;
      draw();
    };
    const bar = html(
      "div",
      { class: "bar" },
      rows.length > 0 && choice(views, choose, view),
      summary,
      previous,
      next,
    );
    fill(this.element, bar, Boolean(note) && html("p", { class: "note" }, note), body);
    draw();
  }
}
