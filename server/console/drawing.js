// A drawn graph, which can be dragged and zoomed with a pointer or the keyboard.

import { colour, counted, html, svg } from "./dom.js";
import { write } from "./json.js";
import { layOut } from "./layout.js";

/** @import { Network } from "./answers.js" */
/** @import { Point } from "./layout.js" */

/** The layout takes time in the square of this. */
const MAX_VERTICES = 300;
const MAX_LINKS = 1500;
const MAX_CAPTIONED_LINKS = 40;
const MAX_CAPTION_LETTERS = 22;
const RADIUS = 14;
const KEY_STEP = 30;

/** @param {string} text */
function clipped(text) {
  return text.length > MAX_CAPTION_LETTERS ? `${text.slice(0, MAX_CAPTION_LETTERS - 1)}…` : text;
}

/**
 * The path of the nth link between two places, and where its caption goes.
 * @param {Point} from
 * @param {Point} to
 * @param {number} nth
 */
function route(from, to, nth) {
  if (from === to) {
    const [{ x, y }, size] = [from, 55 + 22 * nth];
    const d = `M ${x - 7} ${y - RADIUS} C ${x - size} ${y - size} ${x + size} ${y - size} ${x + 9} ${y - RADIUS}`;
    return { d, x, y: y - 0.75 * size - 8 };
  }
  const [length, bend] = [Math.hypot(to.x - from.x, to.y - from.y) || 1, 22 + 30 * nth];
  const x = (from.x + to.x) / 2 - ((to.y - from.y) / length) * bend;
  const y = (from.y + to.y) / 2 + ((to.x - from.x) / length) * bend;
  const short = (RADIUS + 2) / (Math.hypot(to.x - x, to.y - y) || 1);
  const d = `M ${from.x} ${from.y} Q ${x} ${y} ${to.x + (x - to.x) * short} ${to.y + (y - to.y) * short}`;
  return { d, x: (from.x + to.x + 2 * x) / 4, y: (from.y + to.y + 2 * y) / 4 };
}

/**
 * Calls `move` with each step of a drag or an arrow key, in the drawing's units.
 * @param {SVGElement} element
 * @param {SVGSVGElement} canvas
 * @param {(x: number, y: number) => void} move
 */
function movable(element, canvas, move) {
  element.addEventListener("pointerdown", (event) => {
    event.stopPropagation();
    element.setPointerCapture(event.pointerId);
  });
  element.addEventListener("pointermove", (event) => {
    const scale = canvas.getScreenCTM()?.a ?? 1;
    if (element.hasPointerCapture(event.pointerId)) move(event.movementX / scale, event.movementY / scale);
  });
  element.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!step || event.target !== element) return;
    event.preventDefault();
    move(step[0] * KEY_STEP, step[1] * KEY_STEP);
  });
}

/** @param {Point[]} points What must be in view at first. */
function makeCanvas(points) {
  const [xs, ys] = [points.map(({ x }) => x), points.map(({ y }) => y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  const view = { x: (left + right) / 2, y: (top + bottom) / 2, zoom: 1 };
  const [width, height] = [Math.max(right - left + 160, 600), Math.max(bottom - top + 120, 380)];
  const head = svg("path", { d: "M 0 0 L 8 4 L 0 8 Z" });
  const arrow = {
    id: "arrow",
    viewBox: "0 0 8 8",
    refX: 7,
    refY: 4,
    markerWidth: 6,
    markerHeight: 6,
    orient: "auto",
  };
  const canvas = svg(
    "svg",
    { class: "drawing", tabindex: 0, "aria-label": "Graph" },
    svg("marker", arrow, head),
  );
  /** @type {(x: number, y: number, factor?: number) => void} */
  const look = (x, y, factor = 1) => {
    Object.assign(view, {
      x: view.x - x,
      y: view.y - y,
      zoom: Math.min(20, Math.max(0.3, view.zoom * factor)),
    });
    const [across, down] = [width / view.zoom, height / view.zoom];
    canvas.setAttribute("viewBox", `${view.x - across / 2} ${view.y - down / 2} ${across} ${down}`);
  };
  movable(canvas, canvas, look);
  canvas.addEventListener("keydown", ({ key }) => look(0, 0, { "+": 1.25, "=": 1.25, "-": 0.8 }[key]));
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    look(0, 0, event.deltaY < 0 ? 1.1 : 1 / 1.1);
  });
  look(0, 0);
  return canvas;
}

/** @param {Network} network */
export function drawNetwork(network) {
  const vertices = [...network.vertices.values()].slice(0, MAX_VERTICES);
  const indexes = new Map(vertices.map(({ id }, index) => [id, index]));
  const links = [...network.links.values()]
    .map(({ from, to, caption }) => ({ from: indexes.get(from) ?? -1, to: indexes.get(to) ?? -1, caption }))
    .filter(({ from, to }) => from >= 0 && to >= 0)
    .slice(0, MAX_LINKS);
  const points = layOut(
    vertices.length,
    links.map(({ from, to }) => [from, to]),
  );
  const canvas = makeCanvas(points);
  const detail = html("pre", {
    class: "detail",
    tabindex: -1,
    "aria-label": "The selected node",
    hidden: true,
  });

  /** @type {(() => void)[][]} What to redraw when each vertex moves. */
  const followers = vertices.map(() => []);
  /** @type {Map<string, number>} */
  const parallels = new Map();
  for (const { from, to, caption } of links) {
    const nth = parallels.get(`${from} ${to}`) ?? 0;
    parallels.set(`${from} ${to}`, nth + 1);
    const path = svg("path", { class: "link", "marker-end": "url(#arrow)" }, svg("title", {}, caption));
    const text = svg("text", { class: "link-caption" }, clipped(caption));
    const place = () => {
      const { d, x, y } = route(points[from], points[to], nth);
      path.setAttribute("d", d);
      text.setAttribute("transform", `translate(${x} ${y})`);
    };
    [from, to].forEach((end) => followers[end].push(place));
    canvas.append(path, ...(links.length <= MAX_CAPTIONED_LINKS ? [text] : []));
  }

  const kinds = [...new Set(vertices.map(({ kind }) => kind))];
  vertices.forEach((vertex, index) => {
    const group = svg(
      "g",
      {
        class: `vertex ${colour(kinds.indexOf(vertex.kind))}`,
        tabindex: 0,
        role: "img",
        "aria-label": vertex.caption,
      },
      svg("circle", { r: RADIUS }),
      svg("text", { y: RADIUS + 12 }, clipped(vertex.caption)),
    );
    /** @type {(x: number, y: number) => void} */
    const move = (x, y) => {
      const point = Object.assign(points[index], { x: points[index].x + x, y: points[index].y + y });
      group.setAttribute("transform", `translate(${point.x} ${point.y})`);
      followers[index].forEach((place) => place());
    };
    movable(group, canvas, move);
    group.addEventListener("focus", () => {
      [detail.textContent, detail.hidden] = [write(vertex.detail, ""), false];
    });
    group.addEventListener("blur", ({ relatedTarget }) => (detail.hidden = relatedTarget !== detail));
    move(0, 0);
    canvas.append(group);
  });

  const size = `${counted(vertices.length, "node")} and ${counted(links.length, "edge")}`;
  const isCut = vertices.length < network.vertices.size || links.length < network.links.size;
  const legend = kinds
    .slice(0, 16)
    .map((kind, index) => html("span", { class: `chip ${colour(index)}` }, kind));
  const help = `${isCut ? "Only the first " : ""}${size}. Drag or use the arrow keys; scroll or + and − to zoom.`;
  return [
    html("div", { class: "overlaid" }, canvas, detail),
    html("div", { class: "bar" }, html("span", { class: "quiet" }, help), html("span", {}, ...legend)),
  ];
}
