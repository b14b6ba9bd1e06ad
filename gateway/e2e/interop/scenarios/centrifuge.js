// Uses each feature of the Centrifuge protocol through the unmodified npm package.

import assert from "node:assert/strict";
import { patience } from "./wait.js";

export async function features({ open, gateway, admins: [backEnd] }) {
  const page = await open(backEnd);
  await page.addScriptTag({ path: "../../../docs/examples/chat/node_modules/centrifuge/dist/centrifuge.js" });
  const seen = await page.evaluate(inPage, { url: `${gateway.replace("http", "ws")}/connection/websocket`, patience });
  assert.deepEqual(seen, {
    joined: ["bob", { name: "Bob" }],
    published: [{ text: "hi" }, "bob", 1],
    present: ["ann", "bob"],
    stats: { numClients: 2, numUsers: 2 },
    left: "bob",
    recovered: true,
    missed: [1, 2, 3],
    newest: [3, 2],
    refused: { forbidden: 103, filtered: 108, rpc: 108, badToken: 3500 },
    deltaDeclined: "whole",
  });
}

async function inPage({ url, patience }) {
  const next = (emitter, name, wanted = () => true) => new Promise((resolve, reject) => {
    emitter.on(name, (event) => wanted(event) && resolve(event));
    setTimeout(() => reject(new Error(`no ${name} event`)), patience);
  });
  const mint = async (claims, life = "") => (await fetch(`/token?${new URLSearchParams({ claims: JSON.stringify(claims), life })}`)).text();
  const user = (sub, info) => ({ sub, info, signalbox: { subscribe: ["room", "plain"], publish: ["room", "plain"] } });
  const connect = (options) => {
    const client = new Centrifuge(url, { timeout: patience, ...options });
    client.connect();
    return client;
  };
  const subscribe = (client, channel, options) => {
    const subscription = client.newSubscription(channel, options);
    subscription.subscribe();
    return subscription;
  };
  const seen = {};

  // Ann starts with an expired token, which the SDK replaces by itself.
  const ann = connect({ token: await mint(user("ann"), "-1s"), getToken: () => mint(user("ann")) });
  const annsRoom = subscribe(ann, "room", { joinLeave: true });
  await annsRoom.ready(patience);
  const joined = next(annsRoom, "join", ({ info }) => info.user === "bob");
  const bob = connect({ token: await mint(user("bob", { name: "Bob" })) });
  const bobsRoom = subscribe(bob, "room");
  const { info } = await joined;
  seen.joined = [info.user, info.connInfo];

  const delivered = [annsRoom, bobsRoom].map((room) => next(room, "publication"));
  await bobsRoom.publish({ text: "hi" });
  const [publication] = await Promise.all(delivered);
  seen.published = [publication.data, publication.info.user, publication.offset];
  seen.present = Object.values((await annsRoom.presence()).clients).map((member) => member.user).sort();
  seen.stats = await annsRoom.presenceStats();

  const left = next(annsRoom, "leave");
  bob.disconnect();
  seen.left = (await left).info.user;
  for (const n of [1, 2, 3]) await annsRoom.publish(n);
  seen.missed = [];
  const caughtUp = next(bobsRoom, "publication", ({ data }) => seen.missed.push(data) === 3);
  const resubscribed = next(bobsRoom, "subscribed");
  bob.connect();
  seen.recovered = (await resubscribed).recovered;
  await caughtUp;
  seen.newest = (await bobsRoom.history({ limit: 2, reverse: true })).publications.map(({ data }) => data);

  const badToken = await next(connect({ token: "nonsense" }), "disconnected");
  seen.refused = {
    forbidden: (await next(subscribe(bob, "private"), "unsubscribed")).code,
    filtered: (await next(subscribe(bob, "plain", { tagsFilter: { key: "k", cmp: "ex" } }), "unsubscribed")).code,
    rpc: await bob.rpc("method", {}).catch((error) => error.code),
    badToken: badToken.code,
  };
  const plain = subscribe(ann, "plain", { delta: "fossil" });
  const whole = next(plain, "publication");
  await plain.publish("whole");
  seen.deltaDeclined = (await whole).data;

  // Both tokens are renewed on one socket and one subscription, past the first ones' expiry and through pings.
  // A renewal has the last quarter of a token's life, which must be enough for a busy machine.
  const renewals = { connection: 0, subscription: 0 };
  const renewing = (kind, claims) => () => mint(claims, renewals[kind]++ ? "" : "20s");
  const eve = connect({ getToken: renewing("connection", { sub: "eve" }) });
  const own = subscribe(eve, "eves", { getToken: renewing("subscription", { sub: "eve", channel: "eves" }) });
  await own.ready(patience);
  const interrupted = next(own, "state").then(({ newState }) => Promise.reject(new Error(`the subscription became ${newState}`)));
  await Promise.race([interrupted, new Promise((resolve) => setTimeout(resolve, 21_500))]);
  if (renewals.connection !== 2 || renewals.subscription !== 2) throw new Error(`tokens fetched: ${JSON.stringify(renewals)}`);
  interrupted.catch(() => {});
  return seen;
}
