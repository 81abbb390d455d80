// JSON as it is stored. `JSON.parse` rounds integers past 2^53, turns 1.0 into 1, and moves fields
// with numeric names to the front. Here a number keeps its digits, and an object is a Map.

export class Digits {
  /** @param {string} text */
  constructor(text) {
    this.text = text;
  }
}

const SPACE = /\s*/y;
const WORD = /[\w.+-]+/y;

/**
 * @param {string} text
 * @returns {unknown}
 */
export function parse(text) {
  // The built-in parser finds the mistakes, so the text below is known to be well-formed.
  JSON.parse(text);
  let at = 0;
  /** @param {RegExp} pattern */
  const take = (pattern) => {
    pattern.lastIndex = at;
    const [token = ""] = pattern.exec(text) ?? [];
    at += token.length;
    return token;
  };
  const peek = () => {
    take(SPACE);
    return text[at];
  };
  /**
   * @param {string} end
   * @param {() => void} member
   */
  const members = (end, member) => {
    at += 1;
    while (peek() !== end) {
      member();
      if (peek() === ",") at += 1;
    }
    at += 1;
  };
  /** @returns {unknown} */
  const value = () => {
    const [first, start] = [peek(), at];
    if (first === "{") {
      const object = new Map();
      members("}", () => {
        const name = value();
        peek();
        at += 1;
        object.set(name, value());
      });
      return object;
    }
    if (first === "[") {
      /** @type {unknown[]} */
      const list = [];
      members("]", () => list.push(value()));
      return list;
    }
    if (first === '"') {
      for (at += 1; text[at] !== '"';) at += text[at] === "\\" ? 2 : 1;
      return JSON.parse(text.slice(start, ++at));
    }
    const word = take(WORD);
    return /^[a-z]/.test(word) ? JSON.parse(word) : new Digits(word);
  };
  return value();
}

/**
 * On one line, or with `indent` on many.
 * @param {unknown} value
 * @param {string} [indent]
 * @returns {string}
 */
export function write(value, indent) {
  if (value instanceof Digits) return value.text;
  if (!(value instanceof Map) && !Array.isArray(value)) {
    // What would be invisible, or would reorder the text around it.
    const hidden = /[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g;
    const escape = (/** @type {string} */ it) => `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`;
    return JSON.stringify(value ?? null).replace(hidden, escape);
  }
  const inner = indent === undefined ? undefined : `${indent}  `;
  const [open, close, parts] = Array.isArray(value)
    ? ["[", "]", value.map((item) => write(item, inner))]
    : ["{", "}", [...value].map(([name, item]) => `${write(name)}: ${write(item, inner)}`)];
  if (inner === undefined || parts.length === 0) return `${open}${parts.join(", ")}${close}`;
  return `${open}\n${inner}${parts.join(`,\n${inner}`)}\n${indent}${close}`;
}

/**
 * @param {unknown} value
 * @returns {Map<string, unknown>}
 */
export function fields(value) {
  return value instanceof Map ? value : new Map();
}

/**
 * @param {unknown} value
 * @param {string} name
 */
export function field(value, name) {
  return fields(value).get(name);
}

/**
 * @param {unknown} value
 * @returns {unknown[]}
 */
export function items(value) {
  return Array.isArray(value) ? value : [];
}

/**
 * A string as it is, and anything else as JSON.
 * @param {unknown} value
 */
export function plain(value) {
  return typeof value === "string" ? value : write(value);
}
