package seed_test

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

var benchContent = strings.Repeat("x", 200)

func unthrottled(c *gateway.Config) { c.Limits.MessageRate = 1_000_000 }

// BenchmarkSyncedSends has each sender wait for its answers, on a queue of its own.
func BenchmarkSyncedSends(b *testing.B) {
	for _, senders := range []int{1, 64} {
		b.Run(fmt.Sprint("senders=", senders), func(b *testing.B) {
			g := gatewaytest.Start(b, unthrottled)
			var sockets []*gatewaytest.Socket
			for range senders {
				sockets = append(sockets, g.Dial("/seed"))
			}
			b.ResetTimer()
			var group sync.WaitGroup
			for i, s := range sockets {
				group.Go(func() {
					for nonce := range (b.N + i) / senders {
						err := trySend(s, send(fmt.Sprint(i), nonce, benchContent))
						if answer, _ := s.TryRead(); err != nil || answer != accepted {
							b.Errorf("%s, %v", answer, err)
							return
						}
					}
				})
			}
			group.Wait()
			b.StopTimer()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "sends/s")
		})
	}
}

// liveHeap returns the bytes in use, of the gateway, its embedded NATS and the clients together.
func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkReplay reads whole queues from a gateway that has just started, and reports the most that the heap grew.
func BenchmarkReplay(b *testing.B) {
	for _, count := range []int{25_000, 100_000, 400_000} {
		b.Run(fmt.Sprint("messages=", count), func(b *testing.B) {
			g := gatewaytest.Start(b, unthrottled)
			writer := g.Dial("/seed")
			fill(writer, "q", count, benchContent)
			_ = writer.Conn.CloseNow()
			s := g.Restart().Dial("/seed")
			base, peak := liveHeap(), 0.0
			for b.Loop() {
				exchange(s, subscribe("q", 0), accepted)
				for nonce := range count {
					if s.Read() != newEvent("q", nonce, benchContent) {
						b.Fatalf("message %d is another", nonce)
					}
					if nonce%5000 == 4999 {
						b.StopTimer()
						peak = max(peak, liveHeap()-base)
						b.StartTimer()
					}
				}
				s.Expect(waitEvent("q"))
			}
			b.ReportMetric(float64(b.N*count)/b.Elapsed().Seconds(), "messages/s")
			b.ReportMetric(peak/(1<<20), "peak-heap-MiB")
		})
	}
}

// BenchmarkTenThousandQueues subscribes one client to them all, then sends a message to each and waits for them all.
func BenchmarkTenThousandQueues(b *testing.B) {
	const queues, window = 10_000, 500
	g := gatewaytest.Start(b, unthrottled)
	reader, writer := g.Dial("/seed"), g.Dial("/seed")
	base, start := liveHeap(), time.Now()
	for i := range queues {
		reader.Send(subscribe(fmt.Sprint(i), 0))
	}
	for i := range queues {
		reader.Expect(accepted)
		reader.Expect(waitEvent(fmt.Sprint(i)))
	}
	subscribing, heap := time.Since(start), liveHeap()-base
	for nonce := 0; b.Loop(); nonce++ {
		for first := 0; first < queues; first += window {
			for i := range window {
				writer.Send(send(fmt.Sprint(first+i), nonce, benchContent))
			}
			due := map[string]bool{}
			for i := range window {
				writer.Expect(accepted)
				due[newEvent(fmt.Sprint(first+i), nonce, benchContent)] = true
			}
			for range window {
				delete(due, reader.Read())
			}
			if len(due) > 0 {
				b.Fatalf("%d messages did not come", len(due))
			}
		}
	}
	b.ReportMetric(queues/subscribing.Seconds(), "subscribes/s")
	b.ReportMetric(heap/queues, "heap-B/subscription")
	b.ReportMetric(float64(b.N*queues)/b.Elapsed().Seconds(), "deliveries/s")
}
