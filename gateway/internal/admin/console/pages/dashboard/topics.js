// The list of the busiest topics.

import { byId, element } from "../common/dom.js";
import { count } from "./format.js";
import { followTopic } from "./tail.js";

/** @typedef {{topics: {name: string, perSecond: number}[], estimated: boolean}} Ranking */

const list = byId("topics", HTMLElement);
const note = byId("topics-note", HTMLElement);

/** @type {Map<string, HTMLButtonElement>} The listed topics, in the order shown. */
let buttons = new Map();

/** @param {Ranking} ranking */
export function showBusiest({ topics, estimated }) {
  // Rows stand still while somebody is about to choose one. On a touch screen, :hover outlasts the touch.
  const aimedAt = list.matches(":has(:focus-visible)") || (list.matches(":hover") && matchMedia("(hover: hover)").matches);
  if (buttons.size === 0 || !aimedAt) {
    buttons = new Map(topics.map(({ name }) => [name, buttons.get(name) ?? topicButton(name)]));
    list.replaceChildren(...[...buttons.values()].map((button) => element("li", "", button)));
  }
  for (const [name, button] of buttons) {
    const rate = topics.find((topic) => topic.name === name)?.perSecond;
    button.style.setProperty("--share", `${rate ? (100 * rate) / topics[0].perSecond : 0}%`);
    button.lastElementChild?.replaceChildren(rate ? count(rate) : "–");
  }
  if (topics.length > 0) note.textContent = `Over the last 10 seconds${estimated ? ", from a sample" : ""}.`;
  else note.textContent = estimated ? "Traffic is spread so widely that no topic stands out." : "Nothing is being published.";
}

/** @param {string} name */
function topicButton(name) {
  const button = element("button", "", element("bdi", "", name), element("b", ""));
  button.title = name;
  button.onclick = () => followTopic(name);
  return button;
}
