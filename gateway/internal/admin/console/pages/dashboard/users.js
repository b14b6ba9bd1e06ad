// Looks a user up on every node, and disconnects or revokes them, through the back-end API.

import { byId, clock, element, reason } from "../common/dom.js";

/** @typedef {{id: string, node: string, protocol: string, address?: string, since?: string, topics: string[]}} Connection */
/** @typedef {{user: string, total: number, connections: Connection[], revocation?: {before: string, expires?: string}, unreachable: number}} Whereabouts */

const field = element("input", "");
Object.assign(field, { id: "user-name", ariaLabel: "User", placeholder: "A token's sub", autocomplete: "off", spellcheck: false, required: true });
field.autocapitalize = "off";
const form = element("form", "row", field, element("button", "", "Look up"));
const note = element("p", "quiet");
note.role = "status";
const actions = element("div", "row");
const list = element("ul", "");
byId("users", HTMLElement).append(form, note, actions, list);

/** Counts the changes of mind, so that a late answer about one user is not shown under another's name. */
let turn = 0;

/**
 * @template T
 * @param {string} method
 * @param {string} path
 * @param {{user: string, revoke: boolean}} [request]
 * @returns {Promise<T>}
 */
async function call(method, path, request) {
  const response = await fetch(`api/${path}`, { method, body: JSON.stringify(request), signal: AbortSignal.timeout(30_000) });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function clear() {
  turn++;
  for (const part of [note, actions, list]) part.replaceChildren();
}

/**
 * Shows a user as they are after a change, if one is given.
 * @param {string} user
 * @param {() => Promise<string>} [change] resolves to what has happened
 */
async function lookUp(user, change) {
  clear();
  const mine = turn;
  try {
    const news = (await change?.()) ?? "";
    /** @type {Whereabouts} */
    const found = await call("GET", `users/${encodeURIComponent(user)}`);
    if (mine === turn) show(found, news);
  } catch (thrown) {
    if (mine === turn) note.textContent = reason(thrown);
  }
}

/**
 * @param {Whereabouts} found
 * @param {string} news
 */
function show({ user, total, connections, revocation, unreachable }, news) {
  const facts = [news, total === 0 ? "Not connected." : `Connections: ${total}.`];
  if (total > connections.length) facts.push(`The first ${connections.length} are listed.`);
  if (unreachable > 0) facts.push(`Nodes that did not answer: ${unreachable}.`);
  if (revocation) facts.push(`Tokens issued up to ${new Date(revocation.before).toLocaleString()} are refused.`);
  note.textContent = facts.join(" ").trim();
  list.replaceChildren(...connections.map(row));

  if (total > 0) actions.append(action("Disconnect", user, () => disconnect(user, false)));
  actions.append(action("Disconnect and revoke", user, () => disconnect(user, true)));
  if (revocation) {
    actions.append(action("Lift the revocation", user, () => call("DELETE", `revocations/${encodeURIComponent(user)}`).then(() => "Lifted.")));
  }
}

/**
 * @param {string} user
 * @param {boolean} revoke
 */
async function disconnect(user, revoke) {
  /** @type {{ended: number}} */
  const { ended } = await call("POST", "disconnect", { user, revoke });
  return `Ended: ${ended}.`;
}

/**
 * @param {string} label
 * @param {string} user
 * @param {() => Promise<string>} change
 */
function action(label, user, change) {
  const button = element("button", "small", label);
  button.onclick = () => {
    field.focus(); // the button is about to go
    lookUp(user, change);
  };
  return button;
}

/** @param {Connection} connection */
function row({ protocol, address, node, since, topics }) {
  const where = [address && `from ${address}`, `on ${node}`, since && `since ${clock(Date.parse(since))}`].filter(Boolean).join(" ");
  const names = topics.flatMap((topic) => [element("bdi", "", topic), " "]);
  return element("li", "", element("b", "", protocol), " ", element("span", "quiet", where), element("p", "", ...names));
}

field.oninput = clear;
form.onsubmit = (event) => {
  event.preventDefault();
  lookUp(field.value);
};
