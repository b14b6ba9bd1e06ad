import assert from "node:assert/strict";
import { logged, metric } from "./wait.js";
import { assertFits, assertNoMarkup, markup, phone } from "./page.js";

const button = (page, name) => page.getByRole("button", { name, exact: true });

async function connect(page, protocol) {
  await page.getByRole("radio", { name: new RegExp(`^${protocol}`) }).check();
  await button(page, "Clear").click();
  await button(page, "Connect").click();
  await logged(page, "note", "Connected to");
  if (protocol === "Centrifuge") await logged(page, "got", '"subscribe"');
  if (protocol === "Peers") await logged(page, "got", '"peers"'); // so that the first tab is the one to get a Hello
}

async function send(page, example) {
  await button(page, example).click();
  await button(page, "Send").click();
}

async function type(page, text) {
  await page.getByLabel("Message").fill(text);
  await button(page, "Send").click();
}

async function signalling(a, b) {
  await send(b, "Ping");
  await logged(b, "got", '"pong"');
  await send(a, "Publish");
  for (const page of [a, b]) await logged(page, "got", /"Hello, everyone","clients":\d/);
}

// What two connected tabs do in each protocol, with the examples as they come.
const conversations = {
  async Peers(a, b) {
    await logged(a, "got", '"type":7');
    await send(a, "Broadcast");
    await logged(b, "got", /"Hello, everyone","src":\d/);
    await send(b, "Direct");
    await logged(a, "got", /"Just for you".*"src":\d/);
    await send(a, "Info");
    await logged(a, "got", /"id":\d/);
    await send(a, "Echo");
    await logged(a, "got", "Anyone there?");
    await send(b, "Unsubscribe");
    await logged(a, "got", /"type":3.*"src":\d/);
  },
  Signalling: signalling,
  Polling: signalling,
  async "Event feed"(a, b) {
    await send(a, "Publish");
    await logged(b, "got", /^[\d:]+got\{"topic":"lobby".*"Hello, everyone"/);
  },
  async Centrifuge(a, b) {
    await send(a, "Publish");
    await logged(b, "got", /"push".*"Hello, everyone"/);
  },
  async Icepeak(a, b) {
    await logged(b, "got", '"code":200');
    await send(a, "Put");
    await logged(b, "got", /"update".*\{"greeting":"Hello, everyone"\}/);
    await send(b, "Get");
    await logged(b, "got", '200 OK {"greeting":"Hello, everyone"}');
    await send(b, "Delete");
    await logged(a, "got", /"update".*"value":\{\}/);
    await send(a, "Unsubscribe");
    await logged(a, "got", /"unsubscribe".*"code":200/);
  },
  async Seed(a, b) {
    await send(a, "Append");
    await logged(b, "got", /"new".*"nonce":0/);
    await button(b, "Send").click(); // its example has moved on to the next nonce
    await logged(a, "got", /"new".*"nonce":1/);
    await button(a, "Clear").click();
    await send(a, "Replay");
    await logged(a, "got", /"new".*"nonce":0/);
  },
};

export async function everyProtocol({ open, gateway, token }) {
  const tabs = [await open(gateway), await open(gateway)];
  for (const page of token ? tabs : []) await page.getByLabel("Token").fill(token);
  for (const [protocol, converse] of Object.entries(conversations)) {
    for (const page of tabs) await connect(page, protocol);
    await converse(...tabs);
    for (const page of tabs) {
      assert.deepEqual(await page.locator("#log > .error, #log > :has-text('\"error\"')").allInnerTexts(), [], protocol);
      if (token) assert.ok(!(await page.innerText("#log")).includes(token), `${protocol} shows the token`);
    }
  }
}

export async function resume({ open, gateway, admins }) {
  const page = await open(gateway);
  const whileAway = async (...texts) => {
    await button(page, "Disconnect").click();
    await fetch(`${admins[0]}/api/publish`, { method: "POST", body: JSON.stringify(texts.map((data) => ({ topic: "lobby", data }))) });
    await button(page, "Clear").click();
    await button(page, "Resume").click();
  };
  const received = async () => (await page.locator("#log > .got").allInnerTexts()).join().match(/missed \d/g);
  for (const [protocol, kind, gap] of [["Event feed", "error", "no longer kept"], ["Centrifuge", "got", '"was_recovering":true']]) {
    await connect(page, protocol);
    await whileAway("missed 1", "missed 2");
    await logged(page, "got", "missed 2");
    assert.deepEqual(await received(), ["missed 1", "missed 2"]);
    await whileAway("missed 3");
    await logged(page, "got", "missed 3");
    assert.deepEqual(await received(), ["missed 3"]);
    await whileAway("missed 4", "missed 5", "missed 6"); // more than the history keeps
    await logged(page, kind, gap);
    assert.doesNotMatch(await page.innerText("#log"), /"recovered":true|missed 4/);
  }
}

export async function tokens(stage) {
  const page = await stage.open(stage.gateway);
  for (const protocol of [/^Peers/, /^Event feed/]) {
    await page.getByRole("radio", { name: protocol }).check();
    await button(page, "Clear").click();
    await button(page, "Connect").click();
    await logged(page, "error", /Refused: 401.*token/);
  }
  await everyProtocol(stage);
}

export async function text({ open, gateway }) {
  const page = await open(`${gateway}/#${new URLSearchParams({ protocol: "signal", topic: markup })}`, phone);
  await button(page, "Send").click(); // which connects first
  await logged(page, "got", `"topic":"${markup}"`);
  await type(page, JSON.stringify({ type: "publish", topic: markup, data: "</p><script>".repeat(4000) }));
  await logged(page, "got", /<script>.*more characters$/);
  await type(page, markup);
  await logged(page, "got", '"error"');
  await assertNoMarkup(page);
  await assertFits(page);
}

export async function keyboard({ open, gateway }) {
  const page = await open(gateway);
  await page.getByRole("radio").first().waitFor();
  assert.deepEqual(await page.locator("#protocols small").allInnerTexts(), ["Rooms of peers", "y-webrtc"]);
  assert.ok(await page.getByLabel("Token").isHidden());
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  await press("Tab", "Tab", "ArrowRight", "Tab", "x", "Enter"); // Signalling, topic x, connect
  await logged(page, "sent", '"topics":["x"]');
  await press("Tab", "Tab", "Tab", "Enter", "Tab", "Tab", "Tab", "Control+Enter"); // the Ping example, send
  await logged(page, "got", '"pong"');

  const [twin] = await Promise.all([page.context().waitForEvent("page"), page.getByRole("link").press("Enter")]);
  await twin.getByRole("radio", { name: /^Signalling/, checked: true }).waitFor();
  assert.equal(await twin.getByLabel("Topic").inputValue(), "x");
}

export async function compression({ open, gateway, admins }) {
  const page = await open(gateway);
  const data = "All work and no play. ".repeat(2000);
  const { extensions, echoes } = await page.evaluate(async ({ url, data }) => {
    const socket = new WebSocket(url);
    await new Promise((resolve, reject) => Object.assign(socket, { onopen: resolve, onerror: reject }));
    socket.send('{"type":"subscribe","topics":["t"]}');
    const echoes = [];
    for (const text of [data, "short", data]) {
      socket.send(JSON.stringify({ type: "publish", topic: "t", data: text }));
      const event = await new Promise((resolve, reject) => Object.assign(socket, { onmessage: resolve, onclose: reject }));
      echoes.push(JSON.parse(event.data).data);
    }
    return { extensions: socket.extensions, echoes };
  }, { url: `${gateway.replace("http", "ws")}/signal`, data });
  assert.match(extensions, /^permessage-deflate/);
  assert.deepEqual(echoes, [data, "short", data]);
  // Plain, the two long messages alone would be more than this.
  for (const series of ["signalbox_received_bytes_total", "signalbox_sent_bytes_total"]) {
    const bytes = await metric(admins, series);
    assert.ok(bytes > 0 && bytes < 1.5 * data.length, `${series} is ${bytes}`);
  }
}
