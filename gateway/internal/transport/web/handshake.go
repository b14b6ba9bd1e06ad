package web

import (
	"slices"
	"strings"
	"unicode"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// Accept opens the socket for session, until the grant expires. Of the subprotocols
// on offer it answers the first that is not known to mean another wire format.
func (in Incoming) Accept(e *loop.Endpoint, session loop.Session) {
	in.AcceptProtocol(e, session, chooseSubprotocol(in.Head))
}

// AcceptProtocol is Accept with one of the offered subprotocols, or with "" for none.
func (in Incoming) AcceptProtocol(e *loop.Endpoint, session loop.Session, subprotocol string) {
	in.Conn.Upgrade(in.Head, subprotocol)
	in.Conn.Adopt(e, session)
	bind(in.Conn, in.Grant)
}

// otherFormats is the words in subprotocol names that promise a wire format other than a
// built-in route's. A client that is told it has one of them would fail in a puzzling way.
var otherFormats = []string{
	// Encodings.
	"avro", "base64", "binary", "bson", "capnp", "cbor", "flatbuffers", "messagepack", "msgpack", "protobuf", "thrift", "ubjson", "xml",
	// Protocols.
	"actioncable", "amqp", "amqpwsb", "bfcp", "centrifuge", "coap", "graphql", "grpc", "irc", "jmap", "jsonrpc", "mqtt",
	"msrp", "nats", "ocpp", "opcua", "phoenix", "rfb", "rsocket", "signalr", "sip", "soap", "stomp", "wamp", "webpubsub", "xmpp",
}

// chooseSubprotocol returns "" if no offer will do. A browser fails a handshake whose
// offers all go unanswered, so labels such as "json" or "chat" are accepted.
func chooseSubprotocol(h *request.Head) string {
	for _, name := range h.Subprotocols() {
		if !meansOtherFormat(name) {
			return name
		}
	}
	return ""
}

// meansOtherFormat looks at each word of a name such as v12.stomp or mqttv3.1, with
// and without the version at its end.
func meansOtherFormat(name string) bool {
	for word := range strings.FieldsFuncSeq(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }) {
		bare := strings.TrimRightFunc(word, unicode.IsDigit)
		if slices.Contains(otherFormats, word) || slices.Contains(otherFormats, bare) || slices.Contains(otherFormats, strings.TrimSuffix(bare, "v")) {
			return true
		}
	}
	return false
}
