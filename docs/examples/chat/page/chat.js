// The chat's page. The centrifuge client reconnects, resubscribes, recovers and renews its token by itself.

/** @import { PublicationContext, Subscription } from "centrifuge" */

/** The global that centrifuge.js defines. */
const Centrifuge = /** @type {typeof import("centrifuge").Centrifuge} */ (Reflect.get(globalThis, "Centrifuge"));

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} text */
const showStatus = (text) => (byId("status").textContent = text);

/**
 * The messages on the page, by offset. Offsets sort history and live messages into one order, without repeats.
 * @type {Map<number, HTMLLIElement>}
 */
const rows = new Map();

/** @param {PublicationContext[]} publications */
function showMessages(publications) {
  for (const { offset = 0, data } of publications) {
    const row = document.createElement("li");
    row.append(Object.assign(document.createElement("b"), { textContent: data.user }), ` ${data.text}`);
    rows.set(offset, row);
  }
  const offsets = [...rows.keys()].sort((a, b) => a - b);
  for (const old of offsets.splice(0, Math.max(0, offsets.length - 500))) rows.delete(old);
  byId("messages").replaceChildren(...offsets.flatMap((offset) => rows.get(offset) ?? []));
  byId("messages").lastElementChild?.scrollIntoView();
}

/** @param {Subscription} subscription */
async function showOnline(subscription) {
  const { clients } = await subscription.presence();
  const users = new Set(Object.values(clients).map(({ user }) => user));
  byId("online").textContent = [...users].sort().join(", ");
}

/**
 * @param {string} user
 * @returns {Promise<{url: string, topic: string, token: string}>}
 */
async function getSession(user) {
  const response = await fetch(`session?${new URLSearchParams({ user })}`);
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @param {string} user */
async function join(user) {
  const { url, topic, token } = await getSession(user);
  const client = new Centrifuge(url, { token, getToken: async () => (await getSession(user)).token });
  const subscription = client.newSubscription(topic, { recoverable: true, joinLeave: true });
  // A request fails if the connection drops. The next "subscribed" asks again.
  const refreshOnline = () => showOnline(subscription).catch(console.warn);
  let needsHistory = true;

  subscription.on("publication", (publication) => showMessages([publication]));
  subscription.on("join", refreshOnline).on("leave", refreshOnline);
  subscription.on("subscribing", () => showStatus("Connecting…"));
  subscription.on("unsubscribed", ({ reason }) => showStatus(`Disconnected: ${reason}`));
  subscription.on("subscribed", ({ recovered }) => {
    showStatus("Connected");
    refreshOnline();
    // Unless the gateway has sent all that was missed, start again from the latest messages.
    if (!recovered) rows.clear();
    needsHistory ||= !recovered;
    if (!needsHistory) return;
    subscription.history({ limit: 50, reverse: true }).then(({ publications }) => {
      needsHistory = false;
      showMessages(publications);
    }, console.warn);
  });
  subscription.subscribe();
  client.connect();
}

/** @param {string} user */
function enableComposer(user) {
  const input = /** @type {HTMLInputElement} */ (byId("text"));
  // A message that is sent again after a failure keeps its id, so it cannot appear twice.
  let failed = { id: "", text: "" };
  let queue = Promise.resolve();

  /** @param {string} text */
  async function send(text) {
    const id = text === failed.text ? failed.id : crypto.randomUUID();
    try {
      const response = await fetch(`messages?${new URLSearchParams({ user, id })}`, { method: "POST", body: text });
      if (!response.ok) throw new Error(await response.text());
      failed = { id: "", text: "" };
    } catch (error) {
      failed = { id, text };
      input.value ||= text;
      showStatus(`Not sent: ${error instanceof Error ? error.message : error}`);
    }
  }

  byId("composer").onsubmit = (event) => {
    event.preventDefault();
    const text = input.value;
    input.value = "";
    queue = queue.then(() => send(text)); // one at a time, so that they keep their order
  };
  input.focus();
}

const user = new URLSearchParams(location.search).get("user");
if (user) {
  byId("login").hidden = true;
  byId("chat").hidden = false;
  enableComposer(user);
  join(user).catch((error) => showStatus(error.message));
}
