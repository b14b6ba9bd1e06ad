package seed

import (
	"bytes"
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

func FuzzSkimmingFindsWhatDecodingFinds(f *testing.F) {
	f.Add([]byte(`{"type":"forward","url":"ws://a","request":{"type":"ping","url":"b"}}`), uint8(0))
	f.Add([]byte("\ufeff"+` { "request" : [ "\\", "\"}," ] , "\u0075rl" : "a b" , "type":"ping", "type":"forward" }`), uint8(3))
	f.Add([]byte(`{"type":"forward","url":"a","url":{},"type":[]}`), uint8(9))
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		var s Skimmer
		for rest := data; len(rest) > 0; rest = rest[min(len(rest), int(size)+1):] {
			s.Write(rest[:min(len(rest), int(size)+1)])
		}
		members, err := jsonscan.Object(nil, data)
		if err != nil || len(data) > maxSkimmed {
			return
		}
		url, _ := jsonscan.Text(members.Get("url"))
		if got := s.Request(); got.Type != typeOf(members) || !bytes.Equal(got.URL, url) {
			t.Fatalf("got type %d and %q, want %d and %q", got.Type, got.URL, typeOf(members), url)
		}
	})
}
