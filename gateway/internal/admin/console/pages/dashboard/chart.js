// A line chart of the last few minutes, with a legend that gives the values as text.

import { clock, element } from "../common/dom.js";

const colours = 8;
/** The time axis grows from the first of these to the second, in milliseconds. */
const [shortest, longest] = [30_000, 300_000];

/** @typedef {Record<string, number>} Values by series */
/** @typedef {{time: number, values: Values}} Point */

export class Chart {
  #format;
  #hideZeros;
  /** @type {Point[]} */
  #points = [];
  /** @type {string[]} Every series that has been drawn. Its place here is its colour. */
  #series = [];
  /** @type {number | undefined} Where the pointer is, from 0 at the left to 1. */
  #pointer;

  #svg = shape("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none", "aria-hidden": "true" });
  #top = element("span", "top");
  #times = element("div", "times");
  #legend = element("ul", "legend");

  /**
   * @param {HTMLElement} card
   * @param {(n: number) => string} format
   * @param {{hideZeros?: boolean}} [options] hideZeros leaves out a series that is flat at zero
   */
  constructor(card, format, { hideZeros = false } = {}) {
    this.#format = format;
    this.#hideZeros = hideZeros;
    card.append(element("div", "plot", this.#top, this.#svg), this.#times, this.#legend);
    this.#svg.onpointermove = this.#svg.onpointerleave = (event) => {
      const box = this.#svg.getBoundingClientRect();
      this.#pointer = event.type === "pointermove" ? (event.clientX - box.left) / box.width : undefined;
      this.#draw();
    };
  }

  /**
   * @param {number} time
   * @param {Values} values
   */
  add(time, values) {
    this.#points = [...this.#points.filter((point) => point.time < time && time - point.time <= longest), { time, values }];
    this.#draw();
  }

  #draw() {
    const points = this.#points;
    const last = points.at(-1);
    if (!last) return;
    const width = Math.max(shortest, last.time - points[0].time);
    const top = roundUp(Math.max(1, ...points.flatMap(({ values }) => Object.values(values))));
    const x = (/** @type {Point} */ point) => 1 - (last.time - point.time) / width;
    const distance = (/** @type {Point} */ point) => Math.abs(x(point) - (this.#pointer ?? 1));
    const chosen = points.reduce((a, b) => (distance(a) < distance(b) ? a : b));

    const paths = [shape("path", { class: "grid", d: "M0,0H1M0,.5H1M0,1H1" })];
    const legend = [];
    for (const name of Object.keys(last.values)) {
      if (this.#hideZeros && !points.some(({ values }) => values[name])) continue;
      const colour = this.#colour(name);
      const line = `M${points.map((point) => `${x(point).toFixed(4)},${(1 - (point.values[name] ?? 0) / top).toFixed(4)}`).join("L")}`;
      paths.push(shape("path", { class: `area ${colour}`, d: `${line}V1H${x(points[0])}Z` }), shape("path", { class: colour, d: line }));
      legend.push(element("li", "", element("i", colour), name, element("b", "", this.#format(chosen.values[name] ?? 0))));
    }
    if (this.#pointer !== undefined) paths.push(shape("path", { class: "cursor", d: `M${x(chosen)},0V1` }));

    this.#svg.replaceChildren(...paths);
    this.#legend.replaceChildren(...legend);
    this.#top.textContent = this.#format(top);
    this.#times.replaceChildren(element("span", "", clock(last.time - width)), element("span", "", clock(chosen.time)));
  }

  /** @param {string} name */
  #colour(name) {
    if (!this.#series.includes(name)) this.#series.push(name);
    return `series${this.#series.indexOf(name) % colours}`;
  }
}

/**
 * Returns the next round number, for the top of an axis.
 * @param {number} n
 */
function roundUp(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * ([1, 2, 3, 4, 6, 8].find((step) => step * unit > n) ?? 10);
}

/**
 * @param {"svg" | "path"} tag
 * @param {Record<string, string>} attributes
 * @returns {SVGElement}
 */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}
