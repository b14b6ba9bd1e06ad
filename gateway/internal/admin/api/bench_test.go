package api_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

// BenchmarkMixedArray publishes the same 10,000 items in two orders, in turn. Half of them are for a topic with history.
func BenchmarkMixedArray(b *testing.B) {
	const count = 10_000
	g := gt.Start(b, topicsOnly, withHistory)
	item := func(kind, n int) string {
		return fmt.Sprintf(`{"topic":%q,"data":%d}`, []string{"kept", "plain"}[kind], n)
	}
	grouped := array(count, func(n int) string { return item(2*n/count, n) })
	alternating := array(count, func(n int) string { return item(n%2, n) })
	timed := func(body string) float64 {
		start := time.Now()
		publish(b, g.Target, "", body, http.StatusOK)
		return time.Since(start).Seconds() * 1000
	}
	timed(grouped)
	var forGrouped, forAlternating float64
	for b.Loop() {
		forGrouped += timed(grouped)
		forAlternating += timed(alternating)
	}
	b.ReportMetric(forGrouped/float64(b.N), "grouped-ms")
	b.ReportMetric(forAlternating/float64(b.N), "alternating-ms")
	b.ReportMetric(forAlternating/forGrouped, "ratio")
}
