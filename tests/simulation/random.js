import { seeded } from "../support/bytes.js";

/** Seeded choices. */
export class Random {
  #next;

  constructor(seed) {
    this.#next = seeded(seed);
    // The first numbers of neighbouring seeds are alike.
    for (let turn = 0; turn < 8; turn++) this.#next();
  }

  /** A source of its own, whose use changes none of this one's choices. */
  fork() {
    return new Random(this.#next());
  }

  /** A number from 0 up to, but without, 1. */
  fraction() {
    return this.#next() / 2 ** 32;
  }

  /** A whole number from `least` to `most`. */
  between(least, most) {
    return Math.floor(least + this.fraction() * (most - least + 1));
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  /** One of `choices`. Repeat a choice to make it likelier. */
  pick(...choices) {
    return choices[this.between(0, choices.length - 1)];
  }

  /** Each of `choices` with the given probability. */
  some(choices, probability = 0.5) {
    return choices.filter(() => this.chance(probability));
  }

  /** Fills a typed array. */
  fill(array) {
    for (let at = 0; at < array.length; at++) array[at] = this.#next();
    return array;
  }

  hex(digits) {
    let text = "";
    while (text.length < digits) {
      text += this.#next().toString(16).padStart(8, "0");
    }
    return text.slice(0, digits);
  }
}
