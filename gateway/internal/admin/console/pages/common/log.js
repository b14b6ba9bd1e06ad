// A scrolling list of messages that stays small and quick under any flood.

import { clock, element } from "./dom.js";

const maxRows = 300;
const maxChars = 2000;
const drawDelay = 50;

/** @typedef {"sent" | "got" | "note" | "error"} Kind */
/** @typedef {{time: number, kind: Kind, text: string}} Entry */

export class Log {
  #view;
  /** @type {Entry[]} */
  #undrawn = [];

  /** @param {HTMLElement} view */
  constructor(view) {
    this.#view = view;
  }

  /**
   * @param {Kind} kind
   * @param {string} text
   */
  add(kind, text) {
    if (text.length > maxChars) text = `${text.slice(0, maxChars)}… and ${text.length - maxChars} more characters`;
    const waiting = this.#undrawn.push({ time: Date.now(), kind, text });
    if (waiting === 1) setTimeout(() => this.#draw(), drawDelay);
    if (waiting > maxRows) this.#undrawn.shift();
  }

  clear() {
    this.#undrawn = [];
    this.#view.replaceChildren();
  }

  #draw() {
    const view = this.#view;
    const following = view.scrollHeight - view.scrollTop - view.clientHeight < 24;
    view.append(...this.#undrawn.splice(0).map(row));
    while (view.childElementCount > maxRows) view.firstElementChild?.remove();
    if (following) view.scrollTop = view.scrollHeight;
  }
}

/** @param {Entry} entry */
function row({ time, kind, text }) {
  const words = kind === "sent" || kind === "got" ? coloured(text) : [text];
  return element("div", kind, element("time", "", clock(time)), element("b", "", kind), element("p", "", ...words));
}

/**
 * Marks JSON's keys and strings without parsing it, so that the text stays exactly as it came.
 * @param {string} text
 */
function coloured(text) {
  return text.split(/("(?:[^"\\]|\\.)*":?)/).map((piece, i) => {
    if (i % 2 === 0) return piece;
    return element("span", piece.endsWith(":") ? "key" : "value", piece);
  });
}
