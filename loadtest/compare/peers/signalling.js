// y-webrtc's signalling protocol on a server's native pub/sub, shared by the Bun and uWebSockets.js peers.
import { parseArgs } from 'node:util'

const { values: flags } = parseArgs({ options: { 'tls-cert': { type: 'string' }, 'tls-key': { type: 'string' } } })

/** The PEM files that --tls-cert and --tls-key name, if both are given. */
export const tls = flags['tls-cert'] && flags['tls-key'] ? { cert: flags['tls-cert'], key: flags['tls-key'] } : undefined

/**
 * Prints the URL, which tells the comparison that the server is ready.
 * @param {number | undefined} port
 */
export function announce(port) {
  console.log(`${tls ? 'wss' : 'ws'}://127.0.0.1:${port}/signal`)
}

/** The gateway's default limits, so that no peer drops a message that the gateway would keep. */
export const maxMessageBytes = 4 * 65000
export const maxBacklogBytes = 4 * 1024 * 1024

/**
 * @typedef {object} Socket
 * @property {(topic: string) => unknown} subscribe
 * @property {(topic: string) => unknown} unsubscribe
 * @property {(text: string) => unknown} send
 *
 * @typedef {object} Broker
 * @property {(topic: string) => number} count
 * @property {(topic: string, text: string) => unknown} publish
 *
 * @typedef {{type?: unknown, topic?: unknown, topics?: unknown, clients?: number}} Message
 */

/**
 * Handles one message: one parse, one encoding and one native publish, however many subscribers there are.
 * @param {Broker} broker
 * @param {Socket} socket
 * @param {string} text
 */
export function handle(broker, socket, text) {
  /** @type {Message | null} */
  let message
  try {
    message = JSON.parse(text)
  } catch {
    return
  }
  switch (message?.type) {
    case 'publish':
      if (typeof message.topic === 'string') {
        message.clients = broker.count(message.topic)
        broker.publish(message.topic, JSON.stringify(message))
      }
      break
    case 'subscribe':
      for (const topic of topicsOf(message)) socket.subscribe(topic)
      break
    case 'unsubscribe':
      for (const topic of topicsOf(message)) socket.unsubscribe(topic)
      break
    case 'ping':
      socket.send('{"type":"pong"}')
  }
}

/**
 * @param {Message} message
 * @returns {string[]}
 */
function topicsOf(message) {
  return Array.isArray(message.topics) ? message.topics.filter((topic) => typeof topic === 'string') : []
}
