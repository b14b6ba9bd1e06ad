package compression

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func symbols(count int) (topics []string) {
	for i := range count {
		topics = append(topics, fmt.Sprintf("q.%03d", i))
	}
	return topics
}

// quotes returns publications of 177 bytes, on topics drawn at random.
func quotes(count int, topics []string) (all []publication) {
	const form = `{"symbol":%q,"bid":%.2f,"ask":%.2f,"last":%.2f,"bidSize":%d,"askSize":%d,"volume":%d,` +
		`"exchange":"XNAS","currency":"USD","open":true,"stamp":%d}`
	random := rand.New(rand.NewPCG(1, 2))
	for i := range count {
		topic, bid := topics[random.IntN(len(topics))], 100+800*random.Float64()
		size := func() int { return 100 * (10 + random.IntN(90)) }
		data := fmt.Appendf(nil, form, topic, bid, bid+0.05, bid+0.02, size(), size(), 1e6+random.IntN(9e6), 1798761600000000+500*i)
		all = append(all, publication{topic, data})
	}
	return all
}

func noise(random *rand.ChaCha8, size int) string {
	data := make([]byte, size*3/4)
	_, _ = random.Read(data) // never fails
	return base64.RawURLEncoding.EncodeToString(data)
}

// A hundred quotes are what 2,000 a second come to in 50 ms.
func TestABatchOfQuotesIsSmallAndCompressedOnceForAll(t *testing.T) {
	for name, flags := range map[string][]string{
		"open":                 {longDelay},
		"granted to everybody": {longDelay, "--jwt-secret", key, "--grant-subscribe", "q.*"},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, subscribe subscriber) {
				n, topics := start(t, flags...), symbols(500)
				var clients []*client
				for range 5 {
					clients = append(clients, subscribe(t, n.Raw().TCPConn, token(t, `{"sub":"ann"}`), topics...))
				}
				batch := quotes(100, topics)
				n.publish(batch[0])
				for _, c := range clients {
					c.expect(batch[0])
					c.bytesRead()
				}
				n.publish(batch...)
				batch = append(batch, n.hurry(topics[0], clients...))
				for _, c := range clients {
					c.expect(batch...)
					if each := c.bytesRead() / 100; each > 60 || len(batch[0].Data) != 177 {
						t.Fatalf("a quote of %d bytes takes %d", len(batch[0].Data), each)
					}
				}
				if got := n.Metric(compressed); got != 1 {
					t.Errorf("%v batches were compressed, want 1", got)
				}
			})
		})
	}
}

func TestMessagesOfAnySizeKeepTheirOrderOverTLS(t *testing.T) {
	pair := gt.Certificate(t)
	eachProtocol(t, func(t *testing.T, subscribe subscriber) {
		n := start(t, "--batch-delay=5ms", "--loops=2", "--tls-cert", pair.CertFile, "--tls-key", pair.KeyFile,
			"--jwt-secret", key, "--grant-subscribe", "all")
		conn := tls.Client(n.Raw().TCPConn, &tls.Config{RootCAs: pair.Roots, ServerName: "127.0.0.1"})
		c := subscribe(t, conn, token(t, `{"signalbox":{"subscribe":["own"]}}`), "all", "own")
		source := rand.NewChaCha8([32]byte{})
		random := rand.New(source)
		for range 20 {
			var round []publication
			for range 1 + random.IntN(60) {
				topic := []string{"own", "all", "all", "all", "all", "all", "all", "all"}[random.IntN(8)]
				round = append(round, text(topic, noise(source, random.IntN(1<<random.IntN(15)))))
			}
			n.publish(round...)
			c.expect(round...)
		}
		n.stop()
		c.expectEnd()
	})
}

func TestALongBurstIsSplitIntoMessagesThatClientsTake(t *testing.T) {
	n := start(t, longDelay)
	c := centrifuge(t, n.Raw().TCPConn, "", "q.000")
	burst := quotes(2000, symbols(1))
	n.publish(burst...)
	n.stop()
	c.expect(burst...)
}

func TestAReplyStaysBetweenThePublicationsAroundIt(t *testing.T) {
	n := start(t)
	c := centrifuge(t, n.Raw().TCPConn, "", "a", "b")
	c.say(`{"id":1,"publish":{"channel":"a","data":1}}` + "\n" + `{"id":2,"publish":{"channel":"b","data":2}}` + "\n" +
		`{"id":3,"unsubscribe":{"channel":"a"}}` + "\n" + `{"id":4,"publish":{"channel":"b","data":3}}`)
	for _, want := range []string{`"data":1`, `{"id":1,`, `"data":2`, `{"id":2,`, `{"id":3,`, `"data":3`, `{"id":4,`} {
		got, err := c.nextMessage()
		if err != nil || !strings.Contains(got, want) || strings.Contains(got, "\n") {
			t.Fatalf("got %q, %v; want %s alone", got, err, want)
		}
	}
}

func TestALoneMessageIsNoLargerThanItsTextAndAFewBytes(t *testing.T) {
	n, random := start(t), rand.NewChaCha8([32]byte{})
	socket, stream := centrifuge(t, n.Raw().TCPConn, "", "t"), events(t, n.Raw().TCPConn, "", "t")
	n.publish(text("t", "first"))
	for _, c := range []*client{socket, stream} {
		c.read()
		c.bytesRead()
	}
	for _, size := range []int{0, 60, 100, 200, 5000} {
		n.publish(text("t", noise(random, size)))
		if plain, wire := 4+len(socket.read()), socket.bytesRead(); wire > plain {
			t.Errorf("a frame of %d bytes takes %d", plain, wire)
		}
		if plain, wire := len("data: \n\n")+len(stream.read()), stream.bytesRead(); wire > plain+10 {
			t.Errorf("an event of %d bytes takes %d", plain, wire)
		}
	}
	if got := n.Metric(compressed); got != 0 {
		t.Errorf("%v batches were compressed", got)
	}
}

func TestSubscribersOfDifferentTopicsCostABoundedNumberOfCompressions(t *testing.T) {
	eachProtocol(t, func(t *testing.T, subscribe subscriber) {
		const subscribers = 100
		n, topics := start(t, longDelay), symbols(subscribers)
		var clients []*client
		for _, own := range topics {
			clients = append(clients, subscribe(t, n.Raw().TCPConn, "", "common", own))
		}
		n.publish(text("common", "first"))
		for _, c := range clients {
			c.expect(text("common", "first"))
		}
		for _, own := range topics {
			n.publish(text(own, own))
		}
		tooLargeToWait := text("common", noise(rand.NewChaCha8([32]byte{}), 60_000))
		common := append(quotes(130, []string{"common"}), tooLargeToWait)
		n.publish(common...)
		for i, c := range clients {
			c.expect(text(topics[i], topics[i]))
			c.expect(common...)
		}
		// Each has a batch of its own of some 30 KB, and one flush may compress 2 MiB.
		if done, skipped := n.Metric(compressed), n.Metric(split); done < 50 || done > 75 || done+skipped != subscribers {
			t.Errorf("%v batches were compressed and %v split", done, skipped)
		}
	})
}

func TestASlowReaderGetsWholeMessagesAndACleanEnd(t *testing.T) {
	eachProtocol(t, func(t *testing.T, subscribe subscriber) {
		n, random := start(t, "--max-pending-bytes", "256KiB"), rand.NewChaCha8([32]byte{})
		c := subscribe(t, n.Narrow().Conn, "", "t")
		var sent []publication
		publish := func() {
			for range 10 {
				sent = append(sent, text("t", noise(random, 2000)))
			}
			n.publish(sent[len(sent)-10:]...)
		}
		// First a part of a backlog goes out, and then the rest of it is dropped.
		gt.Eventually(t, "a backlog has formed", func() bool {
			publish()
			return n.Metric("signalbox_backlog_bytes") > 150_000
		})
		const read = 50
		c.expect(sent[:read]...)
		gt.Eventually(t, "the reader is closed", func() bool {
			publish()
			return n.Metric("signalbox_messages_dropped_total") > 0
		})
		rest := c.rest()
		for i, got := range rest {
			if goodbye := i == len(rest)-1 && strings.Contains(got, "--max-pending-bytes"); !goodbye && !sent[read+i].isIn(got) {
				t.Fatalf("message %d is %.100s", read+i, got)
			}
		}
	})
}

func TestHeartbeatsAndHistoryComeThroughAGzipStream(t *testing.T) {
	n := start(t, "--history", "q.*", "--websocket-ping-interval", "1s")
	stored := quotes(300, symbols(1))
	n.publish(stored...)
	c := events(t, n.Raw().TCPConn, "", "q.000&last=300")
	c.expect(stored...)
	if position, wire := c.read(), c.bytesRead(); position != "{}" || wire > 60*len(stored) {
		t.Fatalf("got %s after %d bytes", position, wire)
	}
	_, err := c.Reader.Peek(1) // a heartbeat
	check(t, err)
	n.stop()
	c.expectEnd()
}

func TestAStreamIsCompressedOnlyForAClientThatAsks(t *testing.T) {
	ask := func(n node, accepted string) http.Header {
		w := gt.NewWire(t, n.Raw().TCPConn)
		w.Send("GET /events?topic=t HTTP/1.1\r\nHost: localhost\r\nAccept-Encoding: " + accepted + "\r\n\r\n")
		header, _ := w.ExpectStatus(http.StatusOK)
		if first, err := w.Reader.ReadByte(); err != nil || (first == ':') == (header.Get("Content-Encoding") == "gzip") {
			t.Errorf("%q: the body starts with %q, %v after %v", accepted, first, err, header)
		}
		return header
	}
	n := start(t, "--allow-origin", "https://app.example")
	for accepted, want := range map[string]string{
		"gzip": "gzip", "br, GZip;q=0.001": "gzip", "deflate\r\nAccept-Encoding: x-gzip": "gzip",
		"": "", "identity": "", "br, zstd": "", "gzip;q=0": "", "*, gzip ; Q=0.000": "", "gzip;q": "", "notgzip": "",
	} {
		if got := ask(n, accepted); got.Get("Content-Encoding") != want || got.Get("Vary") != "Origin, Accept-Encoding" {
			t.Errorf("%q: got %v", accepted, got)
		}
	}
	if got := ask(start(t, "--compression=false"), "gzip"); got.Get("Content-Encoding")+got.Get("Vary") != "" {
		t.Errorf("without compression: got %v", got)
	}
}
