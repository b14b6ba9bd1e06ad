import assert from "node:assert/strict";
import { assertFits, assertNoMarkup, markup, phone } from "./page.js";

// The token's subject is markup, with a slash for the URL to escape.
export async function lookUp(stage) {
  const client = await stage.open(stage.gateway);
  const url = `${stage.gateway.replace("http", "ws")}/signal?access_token=${stage.token}`;
  const connect = () => client.evaluate(({ url, markup }) => new Promise((resolve) => {
    const socket = new WebSocket(url);
    window.ending = new Promise((closed) => (socket.onclose = ({ code }) => closed(code)));
    socket.onerror = () => resolve(false);
    socket.onmessage = () => resolve(true);
    socket.onopen = () => {
      socket.send(JSON.stringify({ type: "subscribe", topics: [markup] }));
      socket.send(JSON.stringify({ type: "ping" }));
    };
  }), { url, markup });
  assert.ok(await connect());

  const page = await stage.open(stage.admins[0], phone);
  const card = page.locator("#users");
  const press = (name) => card.getByRole("button", { name, exact: true }).click();
  await card.getByLabel("User", { exact: true }).fill(`${markup}/`);
  await press("Look up");
  await card.getByText("Connections: 1.").waitFor();
  assert.match(await card.locator("li").innerText(), /^signal from 127\.0\.0\.1 on /);
  assert.equal(await card.locator("li bdi").innerText(), markup);
  await assertNoMarkup(page);
  await assertFits(page);

  await press("Disconnect");
  await card.getByText("Ended: 1. Not connected.").waitFor();
  assert.equal(await client.evaluate(() => window.ending), 1008);

  assert.ok(await connect());
  await press("Disconnect and revoke");
  await card.getByText(/Ended: 1.* are refused/).waitFor();
  assert.equal((await fetch(`${stage.gateway}/signal?subscriber_id=s&access_token=${stage.token}`)).status, 401);
  await assertFits(page);
  await press("Lift the revocation");
  await card.getByText("Lifted.").waitFor();
  assert.ok(await connect());
}
