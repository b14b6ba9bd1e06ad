// What the playground knows of each protocol: where it is, and what to say to it.

/**
 * What examples are written from. peer, nonce and position are learnt from the messages that arrive.
 * @typedef {object} Context
 * @property {string} topic
 * @property {string} token
 * @property {string} subscriber names this connection when polling
 * @property {number} peer the last other peer heard of
 * @property {number} nonce the length of the Seed queue
 * @property {string} [eventId] where an event feed with history goes on
 * @property {Position} [position] where a Centrifuge subscription with history goes on
 */

/** @typedef {{epoch: string, offset: number}} Position */

/**
 * The members of incoming messages that examples depend on.
 * @typedef {object} Incoming
 * @property {number} [src]
 * @property {number[]} [peers]
 * @property {{message?: {queueId?: string, nonce?: number}}} [event]
 * @property {Partial<Position> & {publications?: {offset: number}[]}} [subscribe]
 * @property {{channel?: string, pub?: {offset?: number}}} [push]
 */

/**
 * @typedef {object} Protocol
 * @property {string} id its name in --protocols
 * @property {string} name
 * @property {string} summary
 * @property {string} about
 * @property {string} noun what it calls a topic
 * @property {"socket" | "stream"} transport a stream's messages are sent by POST to /signal
 * @property {(c: Context) => string} path
 * @property {((c: Context) => object)[]} [join] sent on connecting
 * @property {string} [ping] a message that must be answered with itself
 * @property {Record<string, (c: Context) => object | string>} examples a string is an HTTP request
 * @property {(c: Context, message: Incoming) => void} [learn]
 */

/** @param {Context} c */
const subscribe = ({ topic }) => ({ type: "subscribe", topics: [topic] });

/** @param {Context} c */
const publish = ({ topic }) => ({ type: "publish", topic, data: "Hello, everyone" });

/** @type {Protocol["examples"]} */
const signalling = {
  Publish: publish,
  Ping: () => ({ type: "ping" }),
  Subscribe: subscribe,
  Unsubscribe: ({ topic }) => ({ type: "unsubscribe", topics: [topic] }),
};

/** @param {Context} c */
const joinTopic = ({ topic }) => ({ type: 2, topic });

/** @param {Context} c */
const watchPath = ({ topic, token }) => ({ type: "subscribe", paths: [topic], token: token || undefined });

/** @param {Context} c */
const documentPath = ({ topic }) => ["/icepeak", ...topic.split("/").filter(Boolean).map(encodeURIComponent)].join("/");

/** @param {Context} c */
const readQueue = ({ topic }) => ({ type: "subscribe", queueId: topic, nonce: 0 });

/** @param {Context} c */
const subscribeChannel = ({ topic, position }) => ({ id: 2, subscribe: { channel: topic, ...(position && { recover: true, ...position }) } });

const howToResume = "If the topic matches the gateway's --history: disconnect, publish from a second tab, and resume.";

/** @type {Protocol[]} */
export const protocols = [
  {
    id: "peers",
    name: "Peers",
    summary: "Rooms of peers",
    about: "Peers in a topic learn each other's ids (type 7 is a newcomer's Hello), then broadcast to all the others or write to one.",
    noun: "Topic",
    transport: "socket",
    path: () => "/peers?presence=1",
    join: [joinTopic],
    examples: {
      Broadcast: ({ topic }) => ({ type: 6, topic, data: "Hello, everyone" }),
      Direct: ({ topic, peer }) => ({ type: 4, topic, dst: peer, data: "Just for you" }),
      Info: ({ topic }) => ({ type: 5, topic }),
      Echo: ({ topic }) => ({ type: 1, topic, data: "Anyone there?" }),
      Subscribe: joinTopic,
      Unsubscribe: ({ topic }) => ({ type: 3, topic }),
    },
    learn(c, { src, peers }) {
      const id = Array.isArray(peers) ? peers.at(-1) : src;
      if (typeof id === "number" && id > 0) c.peer = id;
    },
  },
  {
    id: "signal",
    name: "Signalling",
    summary: "y-webrtc",
    about: "What y-webrtc speaks. A publication goes to every subscriber of its topic, the sender included.",
    noun: "Topic",
    transport: "socket",
    path: () => "/signal",
    join: [subscribe],
    examples: signalling,
  },
  {
    id: "polling",
    name: "Polling",
    summary: "Signalling over HTTP",
    about: "Signalling without a WebSocket: each message is a POST, and batches come back as server-sent events.",
    noun: "Topic",
    transport: "stream",
    path: ({ subscriber }) => `/signal?subscriber_id=${subscriber}`,
    join: [subscribe],
    examples: signalling,
  },
  {
    id: "events",
    name: "Event feed",
    summary: "Server-sent events",
    about: `A read-only feed of a topic, whichever protocol publishes to it. The example publishes by a POST to /signal. ${howToResume}`,
    noun: "Topic",
    transport: "stream",
    path: ({ topic, eventId }) => `/events?topic=${encodeURIComponent(topic)}${eventId ? `&last_event_id=${eventId}` : ""}`,
    examples: { Publish: publish },
  },
  {
    id: "centrifuge",
    name: "Centrifuge",
    summary: "History and presence",
    about: `What Centrifugo's client libraries speak. A channel is a topic. ${howToResume}`,
    noun: "Channel",
    transport: "socket",
    path: () => "/connection/websocket",
    join: [({ token }) => ({ id: 1, connect: { token: token || undefined } }), subscribeChannel],
    ping: "{}",
    examples: {
      Publish: ({ topic }) => ({ id: 3, publish: { channel: topic, data: "Hello, everyone" } }),
      History: ({ topic }) => ({ id: 4, history: { channel: topic, limit: 10, reverse: true } }),
      Presence: ({ topic }) => ({ id: 5, presence: { channel: topic } }),
    },
    learn(c, { subscribe, push }) {
      if (subscribe?.epoch) c.position = { epoch: subscribe.epoch, offset: subscribe.publications?.at(-1)?.offset ?? subscribe.offset ?? 0 };
      if (c.position && push?.channel === c.topic && push.pub?.offset) c.position.offset = push.pub.offset;
    },
  },
  {
    id: "icepeak",
    name: "Icepeak",
    summary: "A JSON document",
    about: "One stored JSON document. Write to a path over HTTP, and its subscribers get the new value.",
    noun: "Path",
    transport: "socket",
    path: () => "/icepeak?method=reusable",
    join: [watchPath],
    examples: {
      Put: (c) => `PUT ${documentPath(c)}/greeting\n"Hello, everyone"`,
      Get: (c) => `GET ${documentPath(c)}`,
      Delete: (c) => `DELETE ${documentPath(c)}/greeting`,
      Subscribe: watchPath,
      Unsubscribe: ({ topic }) => ({ type: "unsubscribe", paths: [topic] }),
    },
  },
  {
    id: "seed",
    name: "Seed",
    summary: "Durable queues",
    about: "Stored queues that replay their history. A message is accepted if its nonce is the queue's length.",
    noun: "Queue",
    transport: "socket",
    path: () => "/seed",
    join: [readQueue],
    examples: {
      Append: ({ topic, nonce }) => ({
        type: "send",
        message: { queueId: topic, nonce, content: "Hello, everyone", contentIV: "iv", signature: "signature" },
      }),
      Replay: readQueue,
      Ping: () => ({ type: "ping" }),
    },
    learn(c, { event }) {
      const { queueId, nonce } = event?.message ?? {};
      if (queueId === c.topic && nonce !== undefined) c.nonce = Math.max(c.nonce, nonce + 1);
    },
  },
];
