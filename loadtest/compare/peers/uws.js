// Signalling on the native pub/sub of uWebSockets.js.
import uWS from '@trufflesuite/uws-js-unofficial'
import { announce, handle, maxBacklogBytes, maxMessageBytes, tls } from './signalling.js'

// Without a binary for this Node.js, the package falls back to plain JavaScript, which would flatter the gateway.
if (!('SSLApp' in uWS)) {
  throw new Error(`this uWebSockets.js has no native build for Node.js ${process.version}: use Node.js 20`)
}

const app = tls ? uWS.SSLApp({ cert_file_name: tls.cert, key_file_name: tls.key }) : uWS.App()

/** @type {import('./signalling.js').Broker} */
const broker = {
  count: (topic) => app.numSubscribers(topic),
  publish: (topic, text) => app.publish(topic, text),
}

app
  .ws('/*', {
    compression: uWS.DISABLED,
    maxPayloadLength: maxMessageBytes,
    maxBackpressure: maxBacklogBytes,
    message: (socket, data) => handle(broker, socket, Buffer.from(data).toString()),
  })
  .listen('127.0.0.1', 0, (listener) => {
    if (!listener) throw new Error('cannot listen')
    announce(uWS.us_socket_local_port(listener))
  })
