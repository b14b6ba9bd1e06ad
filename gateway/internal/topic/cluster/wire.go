package cluster

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"strconv"
)

// A message between nodes is wireVersion, a kind, the sender's id and then the
// kind's fields: numbers as varints, byte strings after their length. Unknown
// kinds and trailing fields are ignored, so that releases can be mixed.
const wireVersion = 1

type kind byte

const (
	kindPublish   kind = iota + 1 // a publication
	kindForward                   // a publication for a node's patterns
	kindDirect                    // the addressee, a publication
	kindJoin                      // a topic, then members as id and flag
	kindLeave                     // likewise
	kindWho                       // a topic that the sender has just entered
	kindPattern                   // a pattern, whether it is wanted
	kindHeartbeat                 // a heartbeat as JSON
	kindGoodbye
	kindAsk    // a service, its request
	kindAnswer // the reply
)

func (c *Cluster) begin(k kind, size int) []byte {
	return binary.AppendUvarint(append(make([]byte, 0, size+48), wireVersion, byte(k)), c.id)
}

func appendBytes[T string | []byte](dst []byte, field T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}

func appendFlag(dst []byte, flag bool) []byte {
	if flag {
		return append(dst, 1)
	}
	return append(dst, 0)
}

// reader takes fields off a message. After a short one it is bad and yields zeros.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.rest, r.bad = nil, true
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) flag() bool { return r.number() != 0 }

func (r *reader) bytes() (field []byte) {
	size := r.number()
	if size > uint64(len(r.rest)) {
		r.rest, r.bad = nil, true
		return nil
	}
	field, r.rest = r.rest[:size], r.rest[size:]
	return field
}

// subjects is the start of all of this deployment's subjects for the cluster.
type subjects string

func (s subjects) all() string              { return string(s) + "all" }
func (s subjects) node(id uint64) string    { return string(s) + "node." + strconv.FormatUint(id, 10) }
func (s subjects) replies(id uint64) string { return s.node(id) + "." }

// topic encodes a client's name as one token, since dots, wildcards, spaces and
// length all mean something to NATS.
func (s subjects) topic(name []byte) string {
	form := "topic.n"
	if len(name) > 128 {
		sum := sha256.Sum256(name)
		form, name = "topic.h", sum[:]
	}
	return string(s) + form + base64.RawURLEncoding.EncodeToString(name)
}
