// The chat's back end. It serves the page, mints tokens and publishes messages. It holds no socket and stores nothing.

import { createHmac } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text as readBody } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

/** @import { IncomingMessage } from "node:http" */

/**
 * @typedef {object} Gateway
 * @property {string} socketURL where pages connect
 * @property {string} adminURL where the back-end API is
 * @property {string} secret the gateway's --jwt-secret
 */

const topic = "chat.lobby";
const tokenSeconds = 300;
const maxBodyBytes = 8000;

/** @type {Record<string, [file: string, type: string] | undefined>} */
const files = {
  "/": ["page/index.html", "text/html; charset=utf-8"],
  "/chat.js": ["page/chat.js", "text/javascript"],
  "/chat.css": ["page/chat.css", "text/css"],
  "/centrifuge.js": ["node_modules/centrifuge/dist/centrifuge.js", "text/javascript"],
};

/** An error that the page is to be told of. */
class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * Stands in for a login: it believes the name in the URL. A real back end reads its session cookie here.
 * @param {URL} url
 */
function userOf(url) {
  const user = url.searchParams.get("user")?.trim();
  if (!user || user.length > 40) throw new Refusal(401, "A name has 1 to 40 characters.");
  return user;
}

/**
 * Refuses the pages of other sites, also those whose name resolves to this machine. Put your own host name here.
 * @param {IncomingMessage} request
 */
function checkSite({ headers: { host = "", origin } }) {
  const local = /^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host);
  if (!local || (origin && origin !== `http://${host}`)) throw new Refusal(403, "The chat answers only its own page.");
}

/**
 * Returns a token that lets a user read the chat. It grants no publishing, so every message passes through here.
 * @param {Gateway} gateway
 * @param {string} user
 */
function mintToken({ secret }, user) {
  const now = Math.floor(Date.now() / 1000);
  const claims = { sub: user, iat: now, exp: now + tokenSeconds, signalbox: { subscribe: [topic] } };
  const signed = [{ alg: "HS256", typ: "JWT" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${signed}.${createHmac("sha256", secret).update(signed).digest("base64url")}`;
}

/**
 * Publishes a message, and tries again while the gateway is away. The key makes that safe: the message is stored once.
 * @param {Gateway} gateway
 * @param {string} key
 * @param {{user: string, text: string}} data
 */
async function publish({ adminURL }, key, data) {
  for (let attempt = 0; attempt < 10; attempt++) {
    const response = await fetch(`${adminURL}/api/publish`, {
      method: "POST",
      headers: { "Idempotency-Key": key },
      body: JSON.stringify({ topic, data }),
      signal: AbortSignal.timeout(20_000),
    }).catch(() => undefined);
    if (response?.ok) return;
    if (response && response.status < 500) throw new Refusal(400, await response.text());
    await sleep(500);
  }
  throw new Refusal(503, "The chat is not available. Try again.");
}

/**
 * @param {IncomingMessage} request
 * @returns {Promise<string>}
 */
async function readMessage(request) {
  if (!(Number(request.headers["content-length"]) <= maxBodyBytes)) throw new Refusal(413, "The message is too long.");
  const text = (await readBody(request)).trim();
  if (!text) throw new Refusal(400, "The message is empty.");
  return text;
}

/**
 * @param {Gateway} gateway
 * @param {IncomingMessage} request
 * @returns {Promise<[body: string | Buffer, type: string]>}
 */
async function answer(gateway, request) {
  checkSite(request);
  const url = new URL(request.url ?? "/", "http://chat");
  const file = files[url.pathname];
  if (file) return [await readFile(new URL(file[0], import.meta.url)), file[1]];

  switch (`${request.method} ${url.pathname}`) {
    case "GET /session":
      return [JSON.stringify({ url: gateway.socketURL, topic, token: mintToken(gateway, userOf(url)) }), "application/json"];
    case "POST /messages": {
      const user = userOf(url);
      // The page names each message, so that it can try again too.
      const id = url.searchParams.get("id");
      if (!id) throw new Refusal(400, "The message has no id.");
      await publish(gateway, new URLSearchParams({ user, id }).toString(), { user, text: await readMessage(request) });
      return ["Sent.", "text/plain"];
    }
    default:
      throw new Refusal(404, "There is nothing here.");
  }
}

/** @param {Gateway} gateway */
export function createBackEnd(gateway) {
  return createServer(async (request, response) => {
    try {
      const [body, type] = await answer(gateway, request);
      response.writeHead(200, { "Content-Type": type, "Cache-Control": "no-store" }).end(body);
    } catch (error) {
      if (!(error instanceof Refusal)) console.error(error);
      const { status, message } = error instanceof Refusal ? error : { status: 500, message: "Something went wrong." };
      response.writeHead(status, { "Content-Type": "text/plain; charset=utf-8" }).end(message);
    }
  });
}
