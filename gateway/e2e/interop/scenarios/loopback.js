// Runs in the browser.
// Peers meet on loopback only: there is no STUN server, and other addresses are not tried.
const elsewhere = (line) => line.includes("candidate:") && !line.includes(" 127.0.0.1 ");
window.RTCPeerConnection = class extends RTCPeerConnection {
  async addIceCandidate(candidate) {
    if (!elsewhere(candidate.candidate)) await super.addIceCandidate(candidate);
  }
  setRemoteDescription({ type, sdp }) {
    return super.setRemoteDescription({ type, sdp: sdp.split("\n").filter((line) => !elsewhere(line)).join("\n") });
  }
};
