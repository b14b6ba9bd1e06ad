package web_test

import (
	"bytes"
	"syscall"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// browser is the header lines that a browser adds to any request.
const browser = " HTTP/1.1\r\nHost: localhost\r\nUser-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36\r\n" +
	"Accept-Encoding: gzip, deflate, br\r\nAccept-Language: en-GB,en;q=0.9\r\nCache-Control: no-cache\r\nSec-Fetch-Site: same-origin\r\nSec-Fetch-Mode: cors\r\n"

func processorTime() int64 {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for a wrong argument
	return usage.Utime.Nano() + usage.Stime.Nano()
}

// BenchmarkRequest reports the processor time of a gateway and its one client together.
func BenchmarkRequest(b *testing.B) {
	for _, c := range []struct {
		name, request, end string
		admin, closes      bool
	}{
		{name: "publish", request: "POST /api/publish HTTP/1.1\r\nHost: localhost\r\n" + sized(`{"topic":"t","data":1}`), end: "}", admin: true},
		{name: "poll", request: "GET /signal?subscriber_id=a" + browser + "Accept: */*\r\n\r\n", end: "retry:"},
		{name: "longpoll", request: "GET /signal?subscriber_id=b&wait=0.000001" + browser + "Accept: */*\r\n\r\n", end: "retry:"},
		{name: "stream", request: "GET /events?topic=t" + browser + "Accept: text/event-stream\r\n\r\n", end: "\r\n\r\n", closes: true},
		{name: "handshake", request: gt.Handshake("/signal"), end: "\r\n\r\n", closes: true},
	} {
		b.Run(c.name, func(b *testing.B) {
			g := gt.Start(b, signalling, func(c *gateway.Config) { c.Loops, c.Limits.MessageRate = 1, 1<<30 })
			addr := g.Addr
			if c.admin {
				addr = g.Admins[0]
			}
			conn, answer := gt.DialRaw(b, addr), make([]byte, 4096)
			b.ReportAllocs()
			before := processorTime()
			for b.Loop() {
				conn.Send(c.request)
				for size := 0; !bytes.Contains(answer[:size], []byte(c.end)); {
					n, err := conn.Read(answer[size:])
					size += n
					if err != nil || answer[len("HTTP/1.1 ")] > '2' {
						b.Fatalf("%q, %v", answer[:size], err)
					}
				}
				if c.closes {
					_, _ = conn.SetLinger(0), conn.Close()
					conn = gt.DialRaw(b, addr)
				}
			}
			b.ReportMetric(float64(processorTime()-before)/float64(b.N), "cpu-ns/op")
		})
	}
}
