package signal

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/request"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/cluster"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/polling"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

func TestAGETThatHasToWaitIsNotParsedOnTheLoopFirst(t *testing.T) {
	alone := &HTTP{registry: new(polling.Registry)}
	clustered := &HTTP{registry: &polling.Registry{Options: polling.Options{Cluster: new(cluster.Cluster)}}}
	for _, c := range []struct {
		head             string
		alone, clustered bool
	}{
		{"POST /signal HTTP/1.1", true, true},
		{"GET /signal?subscriber_id=a HTTP/1.1", false, false},
		{"GET /signal?subscriber_id=a&wait=20 HTTP/1.1", true, false},
		{"GET /signal?subscriber_id=a HTTP/1.1\r\nAccept: text/event-stream", true, false},
	} {
		in := web.Incoming{Head: new(request.Head)}
		if err := in.Head.Parse([]byte(c.head + "\r\nHost: x\r\n\r\n")); err != nil {
			t.Fatal(err)
		}
		if one, many := alone.WorthTrying(in), clustered.WorthTrying(in); one != c.alone || many != c.clustered {
			t.Errorf("%q is tried on one node: %v, and in a cluster: %v", c.head, one, many)
		}
	}
}
