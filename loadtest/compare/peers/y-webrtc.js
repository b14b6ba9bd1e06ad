// y-webrtc's own server, unchanged but for where it listens: it would take a fixed port on every interface.
import http from 'node:http'
import net from 'node:net'

/** @this {http.Server} */
http.Server.prototype.listen = function () {
  net.Server.prototype.listen.call(this, { host: '127.0.0.1', port: 0 }, () => {
    const { port } = /** @type {net.AddressInfo} */ (this.address())
    console.log(`ws://127.0.0.1:${port}/signal`)
  })
  return this
}

await import(new URL('../node_modules/y-webrtc/bin/server.js', import.meta.url).href)
