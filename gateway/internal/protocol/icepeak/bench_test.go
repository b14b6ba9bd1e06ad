package icepeak_test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
	"github.com/signalbox-gateway/signalbox/gateway/internal/testkit/treetest"
)

// startWith runs a gateway whose document is records of about size bytes. Like all here, it syncs before each 202,
// and shares the process with its clients.
func startWith(b *testing.B, size int) *gt.Target {
	name := filepath.Join(b.TempDir(), "icepeak.json")
	if err := os.WriteFile(name, []byte(treetest.Document(size)), 0o600); err != nil {
		b.Fatal(err)
	}
	g := gt.Start(b, only, func(c *gateway.Config) { c.Icepeak.DataFile = name }).Target
	runtime.GC()
	b.ResetTimer()
	return g
}

func timePUTs(b *testing.B, g *gt.Target, writers int) {
	if refused := burst(g, writers, b.N); refused > 0 {
		b.Fatalf("%d PUTs were refused", refused)
	}
	b.StopTimer()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "writes/s")
}

func BenchmarkWriters(b *testing.B) {
	for _, writers := range []int{1, 64} {
		b.Run(fmt.Sprint(writers), func(b *testing.B) { timePUTs(b, startWith(b, 1<<20), writers) })
	}
}

func BenchmarkSmallPUTInto(b *testing.B) {
	for _, megabytes := range []int{1, 100} {
		b.Run(fmt.Sprint(megabytes, "MB"), func(b *testing.B) { timePUTs(b, startWith(b, megabytes*1e6), 1) })
	}
}

// BenchmarkBurst opens 5,000 connections and sends two PUTs on each. Both ends of each are in this process.
func BenchmarkBurst(b *testing.B) {
	g, refused := startWith(b, 1<<20), 0
	for b.Loop() {
		refused += burst(g, 5000, 10_000)
	}
	b.ReportMetric(float64(refused), "refused")
}

func BenchmarkGETOf100MB(b *testing.B) {
	g := startWith(b, 100e6)
	for b.Loop() {
		r, err := http.Get("http://" + g.Addr + "/icepeak")
		if err != nil {
			b.Fatal(err)
		}
		size, err := io.Copy(io.Discard, r.Body)
		r.Body.Close()
		if err != nil || size < 100e6 {
			b.Fatalf("read %d bytes: %v", size, err)
		}
		b.SetBytes(size)
	}
}
