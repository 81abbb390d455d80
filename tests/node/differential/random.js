// Seeded choices, so that a failure can be replayed.

/** @typedef {Record<string, any>} Json */

export class Random {
  /** @param {number} seed */
  constructor(seed) {
    this.state = BigInt(seed);
  }

  /**
   * A whole number from `least` to `most`.
   * @param {number} least
   * @param {number} most
   * @returns {number}
   */
  between(least, most) {
    this.state = BigInt.asUintN(64, this.state * 6364136223846793005n + 1442695040888963407n);
    return least + (Number(this.state >> 33n) % (most - least + 1));
  }

  /**
   * @param {number} percent
   * @returns {boolean}
   */
  chance(percent) {
    return this.between(1, 100) <= percent;
  }

  /**
   * @template T
   * @param {readonly T[]} choices
   * @returns {T}
   */
  pick(choices) {
    return choices[this.between(0, choices.length - 1)];
  }

  /**
   * What one of the makers makes.
   * @param {...(() => any)} makers
   * @returns {any}
   */
  either(...makers) {
    return this.pick(makers)();
  }

  /**
   * @template T
   * @param {number} least
   * @param {number} most
   * @param {() => T} make
   * @returns {T[]}
   */
  list(least, most, make) {
    return Array.from({ length: this.between(least, most) }, make);
  }

  /**
   * From one to `most` different choices.
   * @template T
   * @param {readonly T[]} choices
   * @param {number} most
   * @returns {T[]}
   */
  some(choices, most) {
    return [...new Set(this.list(1, most, () => this.pick(choices)))];
  }
}
