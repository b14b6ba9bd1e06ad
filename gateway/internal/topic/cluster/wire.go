package cluster

import (
	"encoding/binary"
	"strconv"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// A NATS message between nodes is wireVersion, a message kind, the sender's id
// and instance, and then the kind's fields. Numbers are varints, and byte strings
// follow their length. Unknown kinds and trailing fields are ignored, so releases
// that only add to the protocol can be mixed. Any other change raises wireVersion.
const wireVersion = 3

// messageHeaderSize is the most that precedes a message's fields.
const messageHeaderSize = 2 + 2*binary.MaxVarintLen64

// The kinds of message.
const (
	messageProbe     = iota + 1 // to all, from a node that starts: send a heartbeat
	messageHeartbeat            // to all: a heartbeat
	messageFrame                // to one: a frame of the link
)

// The kinds of record on a link, and their fields. A serial is the number of
// publications that the sender has made.
const (
	recordWant        = iota + 1 // name, change number, the serial that is complete
	recordUnwant                 // name
	recordWantsListed            // the serial that is complete
	recordReady                  // serial, the buckets used since
	recordMissed                 // name
	recordPublication            // serial, publication
	recordDirect                 // serial, addressee, publication
	recordSerial                 // serial
	recordPeers                  // topic, change number, joined, ids
	recordClients                // topic, change number, count
	recordIdentities             // topic, change number, joined, identities
	recordPing                   // round
	recordPong                   // round, serial
	recordAsk                    // number, service, deadline, then the request
	recordAnswer                 // number, outcome, then the reply
	recordGoodbye                // serial
)

// fields is a message or record being built.
type fields []byte

func (f fields) number(n uint64) fields { return binary.AppendUvarint(f, n) }
func (f fields) bytes(b []byte) fields  { return varint.AppendBytes(f, b) }
func (f fields) text(s string) fields   { return varint.AppendBytes(f, s) }

func (f fields) flag(set bool) fields {
	if set {
		return append(f, 1)
	}
	return append(f, 0)
}

func (c *Cluster) beginMessage(dst []byte, kind byte) fields {
	return append(fields(dst), wireVersion, kind).number(c.id).number(c.instance)
}

// subjects is the start of all of this deployment's subjects for the cluster.
// No client's text is ever part of one.
type subjects string

func (s subjects) all() string           { return string(s) + "all" }
func (s subjects) node(id uint64) string { return string(s) + "node." + strconv.FormatUint(id, 10) }
