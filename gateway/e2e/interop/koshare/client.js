// Uses a gateway through Koshare Router's own client: node client.js URL

import assert from "node:assert/strict";
import koshare from "@yume-chan/koshare-router-client";
import { eventually } from "../scenarios/wait.js";

const connect = () => koshare.default.connect(process.argv[2], "app/");

// A subscribe is answered, and so shows that nothing sent before it is still to be.
let barriers = 0;
const settle = (client) => client.subscribe(`barrier ${barriers++}`, () => {});

const [host, guest] = [await connect(), await connect()];
const [toHost, toGuest, frames] = [[], [], []];
host.socket.addEventListener("message", ({ data }) => frames.push(JSON.parse(data)));
await host.subscribe("room", (packet) => {
  toHost.push(packet);
  host.message("room", packet.src, { answer: packet.offer });
});
await guest.subscribe("room", (packet) => toGuest.push(packet));

await guest.broadcast("room", { offer: "sdp" });
await eventually("the guest has its answer", () => toGuest.length > 0);
const guestID = toHost[0].src;
assert.deepEqual(toGuest, [{ type: 4, topic: "app/room", dst: guestID, answer: "sdp", src: toGuest[0].src }]);

// An error for a peer that has left would come to the handler, which would answer it, and so on for ever.
await guest.unsubscribe("room");
await settle(guest);
await host.message("room", guestID, { answer: "late" });
await host.send(0, "keep-alive"); // what its timer sends
await host.unsubscribe("barrier never made");
await settle(host);
assert.equal(toHost.length, 1);
assert.deepEqual(frames.filter((packet) => packet.error).map((packet) => packet.error), ["NotSubscribed"]);

await assert.rejects(host.subscribe("x".repeat(27), () => {}), { message: "TopicNameIsTooLong" });
const twice = await Promise.allSettled([host.subscribe("twice", () => {}), host.subscribe("twice", () => {})]);
assert.deepEqual(twice.map((result) => result.reason?.message), [undefined, "AlreadySubscribed"]);

host.close();
guest.close();
