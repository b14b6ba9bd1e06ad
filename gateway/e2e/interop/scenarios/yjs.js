// Stock Yjs providers find each other through the gateway, from a page of another origin.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { build } from "esbuild";
import { eventually, metric } from "./wait.js";

async function serveEditor() {
  const { outputFiles } = await build({
    entryPoints: ["scenarios/editor.js"], bundle: true, write: false, define: { global: "window" },
    alias: { "@wordpress/sync/build-module": "./node_modules/@wordpress/sync/build-module" }, // not among its exports
  });
  const server = createServer((request, response) => {
    const script = request.url === "/editor.js";
    response.setHeader("Content-Type", `text/${script ? "javascript" : "html"}; charset=utf-8`);
    response.end(script ? outputFiles[0].contents : '<!doctype html><body><script src="editor.js"></script>');
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${server.address().port}/`;
}

// Has one editor join at each URL in turn, and returns their pages once both have edited the document.
async function sync({ open, admins, password }, urls) {
  const [site, room] = [await serveEditor(), randomUUID()];
  const subscriptions = () => metric(admins, "signalbox_subscriptions");
  const pages = [];
  for (const url of urls) {
    const before = await subscriptions();
    const page = await open(site, { permissions: ["microphone"] }); // without it Chromium offers no loopback address
    await page.evaluate((options) => window.join(options), { room, url, password });
    await eventually(`${url} has subscribed`, async () => (await subscriptions()) > before);
    pages.push(page);
  }
  const [first, second] = pages;
  await first.evaluate(() => window.text.insert(0, "Hello"));
  await second.waitForFunction(() => window.text.toString() === "Hello");
  await second.evaluate(() => window.text.insert(5, ", 世界"));
  await first.waitForFunction(() => window.text.toString() === "Hello, 世界");
  for (const page of pages) {
    assert.equal(await page.evaluate(() => Boolean(window.provider.room.key)), Boolean(password), "signalling is encrypted");
  }
  return pages;
}

const socketURL = ({ gateway }, path) => gateway.replace("http", "ws") + path;

export async function sockets(stage) {
  await sync(stage, [socketURL(stage, "/signal"), socketURL(stage, "/")]);
}

export async function wordpress(stage) {
  const urls = [`${stage.gateway}/wp-admin/admin-ajax.php`, socketURL(stage, "/signal")];
  const [page] = await sync(stage, urls);
  assert.ok(await page.evaluate(() => window.provider.signalingConns[0].ws instanceof EventSource));
  await sync(stage, urls.toReversed()); // the one who is there first makes the offer
}

// Tabs of one context share the browser's six connections to a host. Each has a room of its own,
// so that nothing passes between them except through the gateway.
export async function tabs(stage) {
  const url = `${stage.gateway}/wp-admin/admin-ajax.php`;
  const first = await stage.open(await serveEditor());
  const pages = [first];
  while (pages.length < 10) {
    const [page] = await Promise.all([first.context().waitForEvent("page"), first.evaluate(() => void window.open(location.href))]);
    await page.waitForFunction(() => window.join);
    pages.push(page);
  }
  for (const page of pages) await page.evaluate((options) => window.join(options), { room: randomUUID(), url });
  await eventually("every tab has subscribed", async () => (await metric(stage.admins, "signalbox_subscriptions")) >= pages.length);

  for (const round of [1, 2]) {
    await Promise.all(pages.map(async (page) => {
      await page.evaluate((round) => {
        const [conn] = window.provider.signalingConns;
        conn.on("message", ({ data }) => data?.round && (window.round = data.round));
        conn.send({ type: "publish", topic: window.provider.roomName, data: { round } });
      }, round);
      await page.waitForFunction((round) => window.round === round, round, { polling: 50 });
    }));
  }
}
