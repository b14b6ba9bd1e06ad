package faults

import (
	"bytes"
	"compress/flate"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestBadJSONGetsEachProtocolsOwnError(t *testing.T) {
	p := spawn(t)
	unharmed := bystanders(t, p.Target)
	const notUTF8 = "{\"type\":\"\xff\"}"
	for message, icepeakCode := range map[string]int{
		`{`: 3003, `null`: 3004, `[]`: 3004, `{"type":"subscribe","topics":5}`: 0, strings.Repeat("[", 60_000): 3003, notUTF8: 3002,
	} {
		t.Logf("%.40q", message)
		first := byte(text)
		if message == notUTF8 {
			first = gt.Fin | gt.Bytes // as text it does not reach a protocol
		}
		for path, says := range map[string]string{"/peers": `"error":"`, "/": `"error":"`, "/signal": `{"type":"error","error":"`, "/seed": `"status":false`} {
			w := p.Wire(path)
			for range 2 { // the connection stays open
				w.Send(gt.Frame(first, message))
				_, reply := w.Next()
				contains(t, reply, says)
				if !json.Valid([]byte(reply)) {
					t.Errorf("%s answers %.200q", path, reply)
				}
			}
		}
		w := p.Wire(reusable)
		w.Send(gt.Frame(first, message))
		if icepeakCode != 0 {
			w.ExpectClose(icepeakCode)
		} else {
			_, reply := w.Next()
			contains(t, reply, `"code":400`)
		}
		answers := []gt.Response{gt.Poller{Target: p.Target, ID: "bad"}.TryPost(message)}
		if message != `[]` { // a batch of none
			answers = append(answers, p.Admin("POST", "/api/publish", message))
		}
		if !json.Valid([]byte(message)) || message == notUTF8 {
			answers = append(answers, p.Do("PUT", "/icepeak/calm", message))
		}
		for _, r := range answers {
			if r.Status != http.StatusBadRequest || !strings.Contains(r.Body, `"error":"`) {
				t.Errorf("got %d %.200s", r.Status, r.Body)
			}
		}
	}
	for _, path := range socketPaths {
		w := p.Wire(path)
		w.Send(gt.Frame(text, notUTF8))
		w.UntilClose(1007)
	}
	unharmed()
}

func TestACompressedFrameIsInflatedNoFurtherThanTheLimit(t *testing.T) {
	var block bytes.Buffer
	packer, _ := flate.NewWriter(&block, flate.BestCompression)
	_, _ = packer.Write(bytes.Repeat([]byte{' '}, gt.MiB))
	_ = packer.Flush()
	bomb := gt.Frame(text|gt.Deflated, strings.Repeat(block.String(), 200)+"\x00")
	if len(bomb) > 250_000 {
		t.Fatalf("%d bytes would be refused from the header", len(bomb))
	}
	p := spawn(t, "--compression")
	unharmed, before := bystanders(t, p.Target), p.Peak()
	for _, path := range socketPaths {
		w := connect(t, p.Target)
		w.Send(strings.Replace(gt.Handshake(path), "Host:", "Sec-WebSocket-Extensions: permessage-deflate\r\nHost:", 1) + bomb)
		w.ExpectStatus(http.StatusSwitchingProtocols)
		code := 1009
		if strings.HasPrefix(path, "/icepeak") {
			code = 3001
		}
		_, reason := w.UntilClose(code)
		contains(t, reason, "(--max-")
	}
	atMost(t, "the growth of resident memory", p.Peak()-before, 50*gt.MiB)
	unharmed()
}

// A browser compresses every message, even one that grows by it.
func TestAMessageThatGrowsWhenCompressedPassesAtItsLimitAndNotOver(t *testing.T) {
	g := gt.New(t, func(c *gateway.Config) { c.Compression, c.Protocols = true, []string{"peers"} })
	tellSize := func(c *gateway.Client, _ *http.Request) gateway.Handler {
		return gateway.Handler{Message: func(data []byte, _ bool) { _ = c.Send(fmt.Append(nil, len(data))) }}
	}
	limits := []int{10, 64 << 10}
	for _, most := range limits {
		if err := g.HandleSocketWith(fmt.Sprint("/", most), gateway.SocketOptions{MaxMessageBytes: most}, tellSize); err != nil {
			t.Fatal(err)
		}
	}
	g.Serve()
	noise := func(size int) string {
		var packed bytes.Buffer
		packer, _ := flate.NewWriter(&packed, flate.DefaultCompression)
		_, _ = io.CopyN(packer, rand.NewChaCha8([32]byte{}), int64(size))
		_ = packer.Flush()
		return strings.TrimSuffix(packed.String(), "\x00\x00\xff\xff")
	}
	const first = gt.Bytes | gt.Deflated
	for _, most := range limits {
		fits := noise(most)
		if len(fits) <= most {
			t.Fatalf("%d bytes have shrunk to %d", most, len(fits))
		}
		for _, tooLarge := range []string{gt.Frame(gt.Fin|first, noise(most+1)), gt.FrameHeader(gt.Fin|first, uint64(2*most+100))} {
			w := connect(t, g.Target)
			w.Send(strings.Replace(gt.Handshake(fmt.Sprint("/", most)), "Host:", "Sec-WebSocket-Extensions: permessage-deflate\r\nHost:", 1))
			w.ExpectStatus(http.StatusSwitchingProtocols)
			for _, frames := range []string{gt.Frame(gt.Fin|first, fits), gt.Frame(first, fits[:most]) + gt.Frame(gt.Fin, fits[most:])} {
				w.Send(frames)
				w.Expect(text, fmt.Sprint(most))
			}
			w.Send(tooLarge)
			w.ExpectClose(1009)
		}
	}
}

func TestAPanicClosesItsConnectionOnly(t *testing.T) {
	g := gt.New(t, func(c *gateway.Config) { c.Loops = 1 })
	handler := func(c *gateway.Client, r *http.Request) gateway.Handler {
		at := func(when string) {
			if r.URL.RawQuery == when {
				panic("at " + when)
			}
		}
		at("open")
		return gateway.Handler{
			Message: func(data []byte, _ bool) { at("message"); _ = c.Send(data) },
			Close:   func() { at("close") },
		}
	}
	if g.HandleSocket("/own", handler) != nil || g.HandleStream("/own", handler) != nil {
		t.Fatal("the handlers were not mounted")
	}
	g.Serve()
	neighbour, signal := g.Dial("/own"), g.Subscribe("t")

	g.Dial("/own?open").ExpectClose(1011)
	s := g.Dial("/own?message")
	s.Send("hi")
	s.ExpectClose(1011)
	_ = g.Dial("/own?close").Conn.CloseNow()
	stream := g.Stream("/own?open")
	if event := stream.Next(); event.Name != "error" {
		t.Errorf("got %+v", event)
	}
	stream.ExpectEnd()

	g.AwaitMetric("signalbox_panics_total", 4)
	g.AwaitMetric(open("handler"), 1)
	for _, logged := range []string{`cause="at open"`, `cause="at message"`, `cause="at close"`, "input_test.go"} {
		contains(t, g.Logs(), logged)
	}
	neighbour.Send(`"still here"`)
	neighbour.Expect(`"still here"`)
	signal.Ping()
}
