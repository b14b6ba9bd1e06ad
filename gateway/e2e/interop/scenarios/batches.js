// Receives compressed batches with the centrifuge package and a plain EventSource.

import assert from "node:assert/strict";

export async function quotes({ open, gateway, site, admins }) {
  const page = await open(site);
  await page.addScriptTag({ path: "../../../docs/examples/chat/node_modules/centrifuge/dist/centrifuge.js" });
  await page.evaluate(async (gateway) => {
    const got = { socket: [], stream: [] };
    Object.assign(window, { got });
    const client = new Centrifuge(`${gateway.replace("http", "ws")}/connection/websocket`);
    const subscription = client.newSubscription("quotes").on("publication", ({ data }) => got.socket.push(data));
    subscription.subscribe();
    client.connect();
    const stream = new EventSource(`${gateway}/events?topic=quotes`);
    stream.onmessage = (event) => got.stream.push(JSON.parse(event.data).data);
    await Promise.all([subscription.ready(), new Promise((resolve) => (stream.onopen = resolve))]);
  }, gateway);

  // Each round must arrive with nothing behind it to push it through a decompressor.
  const sent = [];
  for (const count of [1, 2, 1000, 1]) {
    const round = Array.from({ length: count }, (_, i) => ({ number: sent.length + i, text: "Zoë bids\n".repeat(i % 40) }));
    sent.push(...round);
    const body = JSON.stringify(round.map((data) => ({ topic: "quotes", data })));
    assert.ok((await fetch(`${admins[0]}/api/publish`, { method: "POST", body })).ok);
    await page.waitForFunction(`got.socket.length >= ${sent.length} && got.stream.length >= ${sent.length}`);
  }
  assert.deepEqual(await page.evaluate("got"), { socket: sent, stream: sent });

  // Had either connection been plain, it alone would have taken more.
  const metrics = await (await fetch(`${admins[0]}/metrics`)).text();
  const bytes = Number(metrics.match(/^signalbox_sent_bytes_total (.*)$/m)[1]);
  assert.ok(bytes < JSON.stringify(sent).length / 2, `${bytes} bytes were sent`);
}
