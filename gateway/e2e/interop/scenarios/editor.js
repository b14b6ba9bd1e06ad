// A collaborative editor's page, reduced to its Yjs document. It runs in the browser.

import { WebrtcProviderWithHttpSignaling } from "@wordpress/sync/build-module/webrtc-http-stream-signaling.js";
import { WebrtcProvider } from "y-webrtc";
import * as Y from "yjs";
import "./loopback.js";

const doc = new Y.Doc();
window.text = doc.getText();
window.join = ({ room, url, password }) => {
  const Provider = url.startsWith("ws") ? WebrtcProvider : WebrtcProviderWithHttpSignaling;
  window.provider = new Provider(room, doc, { signaling: [url], password, peerOpts: { config: { iceServers: [] } } });
  const [conn] = window.provider.signalingConns;
  const send = conn.send.bind(conn);
  conn.send = (message) => (trace("sent", message), send(message));
  conn.on("message", (message) => trace("got", message));
};

// A failed scenario prints its pages' text.
function trace(direction, { type, data }) {
  const line = [Date.now() % 1e5, direction, type, data?.type, data?.signal?.type, data?.from?.slice(0, 4)];
  document.body.append(line.filter(Boolean).join(" "), document.createElement("br"));
}
