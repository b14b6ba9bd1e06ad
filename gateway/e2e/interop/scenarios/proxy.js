// Pages that reach the gateway through an HTTP proxy.

import { eventually } from "./wait.js";

export async function restart({ open, gateway, site }) {
  const page = await open(site);
  await page.evaluate((gateway) => {
    window.sources = [false, true].map((withCredentials) => {
      const source = Object.assign(new EventSource(`${gateway}/events?topic=t`, { withCredentials }), { opens: 0, got: "" });
      source.onopen = () => source.opens++;
      source.onmessage = ({ data }) => (source.got = data);
      return source;
    });
  }, gateway);

  const publishUntilReceived = (data) => eventually(`both streams have got "${data}"`, () => page.evaluate(async ({ gateway, data }) => {
    // A browser fails this handshake unless the subprotocol is answered.
    const socket = new WebSocket(`${gateway.replace("http", "ws")}/signal`, "json");
    await new Promise((resolve) => (socket.onopen = socket.onerror = resolve));
    if (socket.protocol === "json") socket.send(JSON.stringify({ type: "publish", topic: "t", data }));
    socket.close();
    await new Promise((resolve) => setTimeout(resolve, 100));
    return window.sources.every((source) => source.got.includes(data));
  }, { gateway, data }));

  await publishUntilReceived("before");
  await fetch(`${site}/kill`);
  await page.waitForFunction(() => window.sources.every((source) => source.opens > 1)); // only the proxy can have answered
  await fetch(`${site}/start`);
  await publishUntilReceived("after");
}

export async function dashboard({ open, admins }) {
  for (const url of admins) await (await open(url)).getByText("Live", { exact: true }).waitFor();
}
