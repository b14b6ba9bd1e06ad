package faults

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

func TestTheLargestHolderOfInputIsRefusedAndNotTheLatest(t *testing.T) {
	g := spawn(t, "--max-total-pending-bytes=4MiB")
	held := 0
	upload := func(size int) *gt.Wire { // all but its last byte
		w := connect(t, g.Target)
		w.Send(fmt.Sprintf("PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n\"%s", size+1, strings.Repeat("x", size-1)))
		held += size
		g.AwaitMetric("signalbox_input_bytes", float64(held))
		return w
	}
	smaller, largest, middle := upload(gt.MiB-100), upload(2*gt.MiB), upload(gt.MiB)

	message := `{"type":1,"topic":"","data":"` + strings.Repeat("x", 9000) + `"}`
	frame, w := gt.Frame(text, message), g.Wire("/peers")
	w.Send(frame[:8000])
	contains(t, largest.ExpectBody(http.StatusServiceUnavailable), "--max-total-pending-bytes")
	w.Send(frame[8000:])
	w.Expect(text, message)

	growing := connect(t, g.Target) // until it is the largest itself
	growing.Send("PUT /icepeak/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8000000\r\n\r\n" + strings.Repeat(" ", 3*gt.MiB))
	growing.ExpectBody(http.StatusServiceUnavailable)
	for _, w := range []*gt.Wire{smaller, middle} {
		w.Send(`"`)
		w.ExpectBody(http.StatusAccepted)
	}
	g.AwaitMetric("signalbox_input_bytes", 0)
	g.AwaitMetric(refusals("total_pending_bytes"), 2)
}
