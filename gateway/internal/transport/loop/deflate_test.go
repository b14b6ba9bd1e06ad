package loop_test

import (
	"bytes"
	"compress/flate"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func compression(c *gateway.Config) { c.Compression = true }

// offer opens /peers with an offer of extensions, and returns the server's answer.
func offer(t *testing.T, g *gt.Target, extensions string) (*gt.Wire, string) {
	t.Helper()
	w := gt.NewWire(t, g.Raw().TCPConn)
	w.Send(strings.Replace(gt.Handshake("/peers"), "Host:", "Sec-WebSocket-Extensions: "+extensions+"\r\nHost:", 1))
	header, _ := w.ExpectStatus(http.StatusSwitchingProtocols)
	return w, header.Get("Sec-WebSocket-Extensions")
}

func deflate(message string) string {
	var packed bytes.Buffer
	w, _ := flate.NewWriter(&packed, flate.BestCompression)
	_, _ = w.Write([]byte(message))
	_ = w.Flush()
	return strings.TrimSuffix(packed.String(), "\x00\x00\xff\xff")
}

func TestClientsWithAndWithoutCompressionShareATopic(t *testing.T) {
	gt.EachNode(t, func(t *testing.T, g *gt.Target) {
		var sockets []*gt.Socket
		for _, mode := range []websocket.CompressionMode{websocket.CompressionContextTakeover, websocket.CompressionNoContextTakeover, websocket.CompressionDisabled} {
			s := gt.DialURL(t, "ws://"+g.Addr+"/signal", &websocket.DialOptions{CompressionMode: mode})
			s.Send(`{"type":"subscribe","topics":["t"]}`)
			s.Ping()
			sockets = append(sockets, s)
		}
		for _, data := range []string{"short", strings.Repeat("é😀 again ", 5000), strings.Repeat("é😀 again ", 5000)} {
			for _, sender := range sockets {
				sender.Send(`{"type":"publish","topic":"t","data":"%s"}`, data)
				for _, s := range sockets {
					s.Expect(`{"type":"publish","topic":"t","data":"%s","clients":3}`, data)
				}
			}
		}
		const size = 13 * 5000 // six of them went to three clients, one of which does not compress
		if sent := g.Metric("signalbox_sent_bytes_total"); sent > 7*size {
			t.Errorf("%v bytes were sent", sent)
		}
	}, noStore, compression)
}

func TestOnlyOffersThatCanBeKeptAreAccepted(t *testing.T) {
	g := gt.Start(t, noStore, compression).Target
	for extensions, accepted := range map[string]bool{
		"permessage-deflate":                                                                                               true,
		"permessage-deflate; client_max_window_bits":                                                                       true,
		"permessage-deflate; client_max_window_bits=10":                                                                    true,
		"permessage-deflate; server_max_window_bits=10, permessage-deflate":                                                true,
		"permessage-deflate; server_max_window_bits=10":                                                                    false,
		"permessage-deflate; unheard_of":                                                                                   false,
		"permessage-deflate; server_max_window_bits=9":                                                                     false,
		"permessage-deflate; server_max_window_bits=15":                                                                    true,
		`permessage-deflate ;server_max_window_bits = "15"; client_no_context_takeover`:                                    true,
		"other\r\nSec-WebSocket-Extensions: , permessage-deflate":                                                          true,
		`other; a=", permessage-deflate"`:                                                                                  false,
		"permessage-deflate; server_max_window_bits":                                                                       false,
		"permessage-deflate; client_max_window_bits=16":                                                                    false,
		"permessage-deflate; client_max_window_bits=08":                                                                    false,
		"permessage-deflate; client_no_context_takeover=1":                                                                 false,
		"permessage-deflate; client_max_window_bits; client_max_window_bits":                                               false,
		"permessage-deflate\r\nUser-Agent: Mozilla/5.0 (Macintosh) AppleWebKit/605.1.15 Version/15.1 Safari/605.1.15":      false,
		"permessage-deflate\r\nUser-Agent: Mozilla/5.0 (iPhone; CPU iPhone OS 15_2 like Mac OS X) CriOS/97.0 Safari/604.1": false,
		"permessage-deflate\r\nUser-Agent: Mozilla/5.0 (Macintosh) AppleWebKit/605.1.15 Version/16.0 Safari/605.1.15":      true,
		"x-webkit-deflate-frame":                                                                                           false,
	} {
		w, answer := offer(t, g, extensions)
		if strings.Count(answer, "_no_context_takeover") != map[bool]int{true: 2}[accepted] {
			t.Errorf("%q was answered with %q", extensions, answer)
		}
		if asked := accepted && strings.Contains(extensions, "server_max_window_bits") && !strings.Contains(extensions, "=10"); asked != strings.Contains(answer, "server_max_window_bits=15") {
			t.Errorf("%q was answered with the wrong window: %q", extensions, answer)
		}
		w.Send(gt.Frame(text, echo(strings.Repeat("x", 1000))))
		if first, _ := w.Next(); (first&gt.Deflated != 0) != accepted {
			t.Errorf("after %q a frame starts with %#x", extensions, first)
		}
	}
	if _, answer := offer(t, gt.Start(t, noStore).Target, "permessage-deflate"); answer != "" {
		t.Errorf("without --compression the answer is %q", answer)
	}
}

func TestCompressedFramesAreChecked(t *testing.T) {
	g := gt.Start(t, noStore, compression).Target
	w, _ := offer(t, g, "permessage-deflate")
	packed := deflate(echo("hi"))
	w.Send(gt.Frame(gt.Text|gt.Deflated, packed[:5]) + gt.Frame(gt.Fin|gt.Continuation, packed[5:]))
	w.Expect(text, echo("hi"))

	for sent, code := range map[string]int{
		gt.Frame(text|gt.Deflated, "\xff\xff\xff"):                          1007,
		gt.Frame(text|gt.Deflated, deflate("\xff")):                         1007,
		gt.Frame(text|gt.Deflated, deflate(strings.Repeat(" ", 260_001))):   1009,
		gt.Frame(gt.Fin|gt.Ping|gt.Deflated, ""):                            1002,
		gt.Frame(text|gt.Deflated|0x20, packed):                             1002,
		gt.Frame(gt.Text, "{") + gt.Frame(gt.Continuation|gt.Deflated, "}"): 1002,
	} {
		w, _ := offer(t, g, "permessage-deflate")
		w.Send(sent)
		w.ExpectClose(code)
	}
}

func TestAMessageGoesOnAfterAFinalBlock(t *testing.T) {
	message := echo(strings.Repeat("again and ", 100))
	var packed bytes.Buffer
	for _, cut := range [][2]int{{0, 200}, {200, 600}, {600, len(message)}} {
		part, _ := flate.NewWriterDict(&packed, flate.BestCompression, []byte(message[:cut[0]]))
		_, _ = part.Write([]byte(message[cut[0]:cut[1]]))
		_ = part.Close()
	}
	w, _ := offer(t, gt.Start(t, noStore, compression).Target, "permessage-deflate")
	for _, emptyBlock := range []string{"\x00", ""} { // the RFC has one follow, and not every client does
		w.Send(gt.Frame(text|gt.Deflated, packed.String()+emptyBlock))
		_, answer := w.Next()
		if got, _ := io.ReadAll(flate.NewReader(strings.NewReader(answer + "\x00\x00\xff\xff"))); string(got) != message {
			t.Fatalf("got %q", got)
		}
	}
}

func TestExtremeInflationCountsAgainstTheRate(t *testing.T) {
	g := gt.Start(t, noStore, compression, func(c *gateway.Config) { c.Limits.MessageRate, c.Limits.MessageBurst = 1, 100 })
	w, _ := offer(t, g.Target, "permessage-deflate")
	w.Send(strings.Repeat(gt.Frame(text|gt.Deflated, deflate(strings.Repeat(" ", 250_000))), 10))
	answers, reason := w.UntilClose(1008)
	contains(t, reason, "--max-message-rate")
	if len(answers) != 1 {
		t.Errorf("%d messages were answered", len(answers))
	}
}
