// The playground's controls.

import { byId, element, reason, setState } from "../common/dom.js";
import { Log } from "../common/log.js";
import { address, Link } from "./link.js";
import { protocols } from "./protocols.js";

/** @import { Kind } from "../common/log.js" */
/** @import { Context, Protocol } from "./protocols.js" */

const log = new Log(byId("log", HTMLElement));
const topic = byId("topic", HTMLInputElement);
const token = byId("token", HTMLInputElement);
const message = byId("message", HTMLTextAreaElement);
const composer = byId("composer", HTMLFormElement);
const examples = byId("examples", HTMLElement);

let protocol = protocols[0];
let context = newContext();
/** @type {Link | undefined} */
let link;
/** The name of the chosen example, and its text before any editing. */
let example = { name: "", text: "" };

/** @returns {Context} */
function newContext() {
  const subscriber = `playground-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
  return { topic: topic.value, token: token.value.trim(), subscriber, peer: 0, nonce: 0 };
}

/** Leaves the connection, and has the page and its URL follow the protocol, topic and token. */
function reset() {
  link?.close();
  context = newContext();
  showState();
  byId("address", HTMLElement).textContent = address(protocol, context).href;
  const hash = `#${new URLSearchParams({ protocol: protocol.id, topic: context.topic })}`;
  history.replaceState(null, "", hash);
  byId("twin", HTMLAnchorElement).href = hash;
  refreshExample();
}

const connected = () => link !== undefined && link.state !== "closed";

function connect() {
  link = new Link(protocol, context, { traffic, changed: showState });
  showState();
}

function showState() {
  const lamp = byId("state", HTMLElement);
  if (link?.state === "open") setState(lamp, "up", "Connected");
  else if (connected()) setState(lamp, "waiting", "Connecting");
  else setState(lamp, "off", "Not connected");
  const button = byId("connect", HTMLButtonElement);
  button.textContent = connected() ? "Disconnect" : context.eventId || context.position ? "Resume" : "Connect";
  button.classList.toggle("primary", !connected());
}

/**
 * @param {Kind} kind
 * @param {string} text
 */
function traffic(kind, text) {
  // The log ends up in screenshots, and Icepeak's messages carry the token.
  log.add(kind, context.token ? text.replaceAll(`"${context.token}"`, '"(your token)"') : text);
  if (kind === "got" && protocol.learn && text.startsWith("{")) {
    protocol.learn(context, JSON.parse(text));
    refreshExample();
  }
}

/** @param {string} name */
function showExample(name) {
  const made = protocol.examples[name](context);
  example = { name, text: typeof made === "string" ? made : JSON.stringify(made) };
  if (message.value !== example.text) message.value = example.text;
  for (const button of examples.children) button.setAttribute("aria-pressed", String(button.textContent === name));
}

/** Keeps the example's topic, peer and nonce current, unless it has been edited. */
function refreshExample() {
  if (message.value === example.text) showExample(example.name);
}

/** @param {Protocol} chosen */
function choose(chosen) {
  protocol = chosen;
  byId("about", HTMLElement).textContent = protocol.about;
  byId("topic-label", HTMLElement).textContent = protocol.noun;
  const names = Object.keys(protocol.examples);
  examples.replaceChildren(...names.map(exampleButton));
  showExample(names[0]);
  reset();
}

/** @param {string} name */
function exampleButton(name) {
  const button = element("button", "small", name);
  button.type = "button";
  button.onclick = () => showExample(name);
  return button;
}

/** @param {Protocol} offered */
function protocolButton(offered) {
  const radio = Object.assign(element("input", ""), { type: "radio", name: "protocol", checked: offered === protocol });
  radio.onchange = () => choose(offered);
  return element("label", "", radio, offered.name, element("small", "quiet", offered.summary));
}

async function start() {
  const response = await fetch("console/playground/data.json");
  /** @type {{protocols: string[], tokens: boolean}} */
  const setup = await response.json();
  const offered = protocols.filter(({ id }) => setup.protocols.includes(id));
  const asked = new URLSearchParams(location.hash.slice(1));
  topic.value = asked.get("topic") ?? topic.value;
  choose(offered.find(({ id }) => id === asked.get("protocol")) ?? offered[0]);
  byId("protocols", HTMLElement).replaceChildren(...offered.map(protocolButton));
  byId("token-field", HTMLElement).hidden = !setup.tokens;

  topic.oninput = token.oninput = reset;
  byId("clear", HTMLButtonElement).onclick = () => log.clear();
  byId("connection", HTMLFormElement).onsubmit = (event) => {
    event.preventDefault();
    if (connected()) link?.close();
    else connect();
  };
  composer.onsubmit = (event) => {
    event.preventDefault();
    if (!connected()) connect();
    link?.send(message.value);
  };
  message.onkeydown = (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) composer.requestSubmit();
  };
}

start().catch((thrown) => log.add("error", `The playground could not start: ${reason(thrown)}`));
