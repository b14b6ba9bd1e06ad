package hub

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

// Without authorisation a sender has no grant. An empty one stands in for a token's.
var senders = []Sender{{ID: 42}, {ID: 42, Grant: new(auth.Grant)}}

var messages = []string{
	`{"type":6,"topic":"t","data":{"a":[1,2]}}`,
	`{"type":6,"topic":"t", "data": "spaced"}`,
	`{"type":6,"topic":"t","data":1,"data":2}`,
	`{"type":6,"topic":"t","data":1,"offset":2,"info":3,"error":4,"clients":5}`,
	`{"type":6,"topic":"t","sdp":"no data"}`,
	`{"type":6,"topic":"t"}`,
}

var jsonKinds = []Kind{Packets, Signals, Events, Centrifuge}

func TestASenderAndItsEnvelopesAllocateNothing(t *testing.T) {
	topic, buf, out := []byte("t"), make([]byte, 0, 256), make([]byte, 0, 256)
	for _, from := range senders {
		for _, message := range []string{messages[0], messages[3]} {
			members, _ := jsonscan.Object(nil, []byte(message))
			kinds := jsonKinds
			if message != messages[0] {
				kinds = kinds[:3] // Centrifuge has to find data among the fields
			}
			p := new(Publication)
			allocations := testing.AllocsPerRun(1000, func() {
				*p, buf = FromClient(buf, topic, members, Packets, from)
				for _, kind := range kinds {
					out = p.Append(out[:0], kind)
				}
				p.Pack()
			})
			if allocations > 0 {
				t.Errorf("%s: %v allocations", message, allocations)
			}
		}
	}
}

func FuzzAPackedPublicationIsDeliveredAlike(f *testing.F) {
	for _, message := range messages {
		f.Add(message)
	}
	f.Fuzz(func(t *testing.T, message string) {
		members, err := jsonscan.Object(nil, []byte(message))
		if err != nil {
			return
		}
		for _, from := range senders {
			p, _ := FromClient(nil, []byte("t"), members, Packets, from)
			k := p.Pack()
			fields := bytes.Join(k.Fields[:], nil)
			if value, only := bytes.CutPrefix(fields, []byte(dataMember)); len(k.Info) > 0 && (!only || !json.Valid(value)) {
				t.Errorf("a record with Info has the fields %s", fields)
			}
			unpacked := Publication{Topic: p.Topic, Src: p.Src}
			unpacked.Unpack(k.Flags, k.Info, k.Binary, fields)
			unknown := p
			unknown.shape = 0
			for _, kind := range jsonKinds {
				want := string(p.Append(nil, kind))
				if !json.Valid([]byte(strings.TrimPrefix(want, "data: "))) {
					t.Errorf("%s is not JSON", want)
				}
				for _, other := range []Publication{unpacked, unknown} {
					if got := string(other.Append(nil, kind)); got != want {
						t.Errorf("got %s, want %s", got, want)
					}
				}
			}
		}
	})
}
