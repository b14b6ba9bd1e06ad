// Follows channels with centrifuge-js in Node until it is killed. It reads a plan from
// standard input, and prints each event as a line of JSON, as goclient/watch does.

import { json } from "node:stream/consumers";
import { Centrifuge } from "../../../../docs/examples/chat/node_modules/centrifuge/build/index.mjs";

const plan = await json(process.stdin);
const report = (kind, fields) => console.log(JSON.stringify({ kind, ...fields }));
const fetching = (url) => async () => (await fetch(url)).text();

const client = new Centrifuge(plan.URL, {
  token: plan.Token,
  getToken: plan.TokenURL ? fetching(plan.TokenURL) : null,
  timeout: plan.TimeoutMs,
  maxReconnectDelay: 1000,
});
client.on("connected", () => report("connected"));
client.on("connecting", ({ code }) => report("connecting", { code }));
client.on("disconnected", ({ code }) => report("disconnected", { code }));
client.on("error", () => report("error"));

for (const { Name: channel, Token, TokenURL } of plan.Channels ?? []) {
  const subscription = client.newSubscription(channel, {
    token: Token,
    getToken: TokenURL ? fetching(`${TokenURL}?${new URLSearchParams({ channel })}`) : null,
    maxResubscribeDelay: 1000,
  });
  subscription.on("subscribed", (e) => report("subscribed", { channel, lost: e.wasRecovering && !e.recovered }));
  subscription.on("unsubscribed", ({ code }) => report("unsubscribed", { channel, code }));
  subscription.on("publication", ({ offset, tags }) => report("publication", { channel, topic: tags?.topic, offset }));
  subscription.on("error", () => report("error", { channel }));
  subscription.subscribe();
}
client.connect();
