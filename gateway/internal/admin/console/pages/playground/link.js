// One connection to the gateway, by WebSocket or by EventSource and POST.

import { reason } from "../common/dom.js";

/** @import { Kind } from "../common/log.js" */
/** @import { Context, Protocol } from "./protocols.js" */

/**
 * @typedef {object} Listener
 * @property {(kind: Kind, text: string) => void} traffic
 * @property {() => void} changed the link's state has changed
 */

/** An HTTP request as it is typed in the editor: method, path, and a body on the lines below. */
const httpRequest = /^\s*(GET|PUT|POST|DELETE) +(\/\S*)\s*(.*)$/s;

/**
 * Returns the URL of one of the gateway's paths, which a proxy may have put under a prefix.
 * @param {string} path
 */
const locate = (path) => new URL(`.${path}`, location.href);

/**
 * Returns where a protocol is reached, without the token.
 * @param {Protocol} protocol
 * @param {Context} context
 */
export function address(protocol, context) {
  const url = locate(protocol.path(context));
  if (protocol.transport === "socket") url.protocol = url.protocol.replace("http", "ws");
  return url;
}

export class Link {
  /** @type {"connecting" | "open" | "closed"} */
  state = "connecting";

  #protocol;
  #context;
  #listener;
  /** @type {WebSocket | EventSource} */
  #source;
  /** Messages go out one after another, and none before the first answer from the gateway. */
  #queue;
  #opened = false;

  /**
   * @param {Protocol} protocol
   * @param {Context} context
   * @param {Listener} listener
   */
  constructor(protocol, context, listener) {
    this.#protocol = protocol;
    this.#context = context;
    this.#listener = listener;

    const shown = address(protocol, context);
    const url = new URL(shown);
    if (context.token) url.searchParams.set("access_token", context.token);
    const source = protocol.transport === "socket" ? this.#socket(url) : this.#stream(url);
    source.onmessage = (/** @type {MessageEvent<string>} */ event) => this.#receive(event);
    source.onopen = () => {
      this.#opened = true;
      this.#become("open", "note", `Connected to ${shown}`);
    };
    this.#source = source;
    this.#queue = new Promise((resolve) => source.addEventListener("open", resolve));
    for (const message of protocol.join ?? []) this.send(JSON.stringify(message(context)));
  }

  /** @param {string} text a message, or an HTTP request */
  send(text) {
    this.#queue = this.#queue.then(() => this.#transmit(text)).catch((thrown) => this.#listener.traffic("error", reason(thrown)));
  }

  close() {
    this.#become("closed", "note", "Disconnected");
    if (this.#source instanceof WebSocket) this.#source.close(1000);
    else this.#source.close();
  }

  /** @param {MessageEvent<string>} event */
  #receive({ data, lastEventId }) {
    if (data === this.#protocol.ping && this.#source instanceof WebSocket) {
      this.#source.send(data);
      return;
    }
    if (this.#protocol.id === "events" && lastEventId) this.#context.eventId = lastEventId;
    // A Centrifuge frame may hold several messages, one a line.
    for (const message of this.#protocol.id === "centrifuge" ? data.trim().split("\n") : [data]) this.#listener.traffic("got", message);
  }

  /** @param {URL} url */
  #socket(url) {
    const socket = new WebSocket(url);
    socket.onclose = (event) => this.#lost(`Closed with code ${event.code} ${event.reason}`.trim());
    return socket;
  }

  /** @param {URL} url */
  #stream(url) {
    const stream = new EventSource(url);
    stream.addEventListener("position", ({ lastEventId }) => {
      if (this.#protocol.id !== "events") return;
      this.#context.eventId = lastEventId;
      this.#listener.changed();
    });
    stream.addEventListener("gap", (event) => this.#listener.traffic("error", `Some publications are no longer kept: ${event.data}`));
    stream.onerror = (event) => {
      if (event instanceof MessageEvent) this.#listener.traffic("error", event.data); // the gateway's own error event
      else if (stream.readyState === EventSource.CLOSED) this.#lost("The stream has ended");
      else this.#become("connecting", "note", "The stream has ended, and the browser will reconnect");
    };
    return stream;
  }

  /** @param {string} text */
  async #transmit(text) {
    if (this.state === "closed") return;
    this.#listener.traffic("sent", text);
    const [, method, path, body] = httpRequest.exec(text) ?? [];
    if (method) {
      const response = await this.#fetch(path, method, body || undefined);
      this.#listener.traffic(response.ok ? "got" : "error", await describe(response));
    } else if (this.#source instanceof WebSocket) {
      this.#source.send(text);
    } else {
      const response = await this.#fetch("/signal", "POST", new URLSearchParams({ subscriber_id: this.#context.subscriber, message: text }));
      if (!response.ok) this.#listener.traffic("error", await describe(response));
    }
  }

  /**
   * @param {string} path
   * @param {string} method
   * @param {BodyInit} [body]
   */
  #fetch(path, method, body) {
    const { token } = this.#context;
    return fetch(locate(path), { method, body, headers: token ? { Authorization: `Bearer ${token}` } : {}, signal: AbortSignal.timeout(30_000) });
  }

  /** @param {string} why */
  async #lost(why) {
    if (this.state === "closed") return;
    this.#become("closed", "error", this.#opened ? why : await this.#refusal());
  }

  /** Browsers hide why a connection was refused; a plain request to the same path is told. */
  async #refusal() {
    try {
      const response = await this.#fetch(this.#protocol.path(this.#context), "GET");
      if (!response.ok && response.status !== 426) return `Refused: ${await describe(response)}`;
      await response.body?.cancel();
      return "Could not connect, though plain requests get through. A proxy may be in the way.";
    } catch (thrown) {
      return `Could not reach the gateway: ${reason(thrown)}`;
    }
  }

  /**
   * @param {Link["state"]} state
   * @param {Kind} kind
   * @param {string} why
   */
  #become(state, kind, why) {
    if (this.state === "closed" || this.state === state) return;
    this.state = state;
    this.#listener.traffic(kind, why);
    this.#listener.changed();
  }
}

/** @param {Response} response */
const describe = async (response) => `${response.status} ${response.statusText} ${await response.text()}`.trim();
