// Elements are made from nodes and text only, so clients' words stay words.

/**
 * Returns the page's element with an id, and checks what it is.
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function byId(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`#${id} is not an ${type.name}`);
  return found;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * Sets a lamp and its text. Unchanged text is left alone, or a screen reader would repeat it.
 * @param {HTMLElement} lamp
 * @param {"off" | "waiting" | "up" | "down"} state
 * @param {string} text
 */
export function setState(lamp, state, text) {
  lamp.dataset.state = state;
  if (lamp.textContent !== text) lamp.textContent = text;
}

/**
 * Formats a time of day.
 * @param {number} time Unix milliseconds
 */
export const clock = (time) => new Date(time).toTimeString().slice(0, 8);

/**
 * Returns the words of whatever was thrown.
 * @param {unknown} thrown
 */
export const reason = (thrown) => (thrown instanceof Error ? thrown.message : String(thrown));
