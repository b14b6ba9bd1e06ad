// Signalling on Bun's native pub/sub.
import { announce, handle, maxBacklogBytes, maxMessageBytes, tls } from './signalling.js'

/** @type {import('./signalling.js').Broker} */
const broker = {
  count: (topic) => server.subscriberCount(topic),
  publish: (topic, text) => server.publish(topic, text),
}

/** @type {Bun.Server<undefined>} */
const server = Bun.serve({
  hostname: '127.0.0.1',
  port: 0,
  tls: tls && { cert: Bun.file(tls.cert), key: Bun.file(tls.key) },
  fetch: (request, self) => (self.upgrade(request) ? undefined : new Response('WebSocket only', { status: 426 })),
  websocket: {
    perMessageDeflate: false,
    maxPayloadLength: maxMessageBytes,
    backpressureLimit: maxBacklogBytes,
    message: (socket, data) => handle(broker, socket, data.toString()),
  },
})

announce(server.port)
