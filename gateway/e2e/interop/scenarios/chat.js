// Drives docs/examples/chat. The stage's gateway is the example's back end.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { eventually } from "./wait.js";
import { assertFits, assertNoMarkup, markup, phone } from "./page.js";

async function join(page, name) {
  await page.getByLabel("Your name").fill(name);
  await page.getByRole("button", { name: "Join" }).click();
  await page.getByText("Connected", { exact: true }).waitFor();
}

async function say(page, text) {
  await page.getByLabel("Message", { exact: true }).fill(text);
  await page.getByRole("button", { name: "Send" }).click();
}

async function shows(page, messages) {
  const shown = () => page.locator("#messages li").allInnerTexts();
  await eventually(`the page has ${messages.length} messages`, async () => (await shown()).length >= messages.length);
  assert.deepEqual(await shown(), messages);
}

const online = (page, names) => eventually(`${names} are online`, async () => (await page.innerText("#online")) === names);

// Puts a link that can be cut between a page and the gateway.
async function breakableLink(page) {
  const sockets = new Set();
  const link = { cut: false, drop: () => sockets.forEach((socket) => socket.destroy()) };
  let gateway;
  const server = createServer((front) => {
    if (link.cut) return front.destroy();
    const back = connect(gateway.port, gateway.hostname);
    front.pipe(back).pipe(front);
    for (const socket of [front, back]) sockets.add(socket.unref().on("error", () => {}));
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  await page.route("**/session?*", async (route) => {
    const session = await (await route.fetch()).json();
    gateway = new URL(session.url);
    await route.fulfill({ json: { ...session, url: session.url.replace(gateway.port, server.address().port) } });
  });
  return link;
}

export async function conversation({ open, gateway: chat }) {
  const [first, second] = [await open(chat), await open(chat, phone)];
  const link = await breakableLink(second);
  await join(first, "first");
  await say(first, "before you came");
  const messages = ["first before you came"];
  await shows(first, messages);

  await join(second, "second");
  await shows(second, messages);
  for (const page of [first, second]) await online(page, "first, second");
  await say(second, markup);
  messages.push(`second ${markup}`);
  for (const page of [first, second]) await shows(page, messages);
  await assertNoMarkup(first);

  // More than the 50 that the page asks for when it cannot recover.
  link.cut = true;
  link.drop();
  await online(first, "first");
  for (let n = 1; n <= 60; n++) {
    assert.ok((await fetch(`${chat}/messages?user=third&id=${n}`, { method: "POST", body: `missed ${n}` })).ok);
    messages.push(`third missed ${n}`);
  }
  assert.ok((await fetch(`${chat}/messages?user=third&id=60`, { method: "POST", body: "missed 60" })).ok); // a retry
  await second.getByText("Connecting").waitFor();
  link.cut = false;
  await say(first, "welcome back");
  messages.push("first welcome back");
  for (const page of [first, second]) {
    await shows(page, messages);
    await online(page, "first, second");
  }
  await assertFits(second);
}

// Follows docs/guides/chat.md. The stage's gateway is the URL of the guide's file. The test runs the guide's commands
// when it sees the messages that ask for them.
export async function guide({ open, gateway: file, admins }) {
  const browser = (await open(`${admins[0]}/healthz`)).context().browser(); // whose own pages may open files
  const pages = [await browser.newPage(), await browser.newPage()];
  for (const page of pages) await page.goto(file);
  for (const page of pages) await page.getByText("2 online").waitFor();
  await say(pages[0], "post");
  for (const page of pages) await shows(page, ["post", "Welcome"]);
  await say(pages[1], "restart");
  const all = ["post", "Welcome", "restart", "Welcome"];
  for (const page of pages) await shows(page, all);
  await pages[0].reload();
  await shows(pages[0], all);
}
