package result

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
)

// Count writes n with thousands separators.
func Count(n int64) string { return humanize.Comma(n) }

// Round writes x with thousands separators and no fraction.
func Round(x float64) string { return Count(int64(math.Round(x))) }

// Micros writes microseconds in a fitting unit, to three digits.
func Micros(us float64) string {
	switch {
	case us < 999.5:
		return strconv.FormatFloat(us, 'g', 3, 64) + " µs"
	case us < 999_500:
		return strconv.FormatFloat(us/1e3, 'g', 3, 64) + " ms"
	}
	return strconv.FormatFloat(math.Round(us/1e4)/100, 'f', -1, 64) + " s"
}

// Operations names what the result counts.
func (r *Result) Operations() string {
	if r.ConnectsOnly() {
		return "connections"
	}
	return "deliveries"
}

// Description says in one line what was run.
func (r *Result) Description() string {
	protocols := r.Protocol + " protocol"
	if strings.Contains(r.Protocol, ",") {
		protocols = strings.ReplaceAll(r.Protocol, ",", " + ") + " protocols"
	}
	parts := []string{protocols, fmt.Sprintf("%s of %s", english.Plural(int(r.Rooms), "room", ""), Count(int64(r.RoomSize)))}
	if r.Subscriptions > r.Connections {
		parts = append(parts, english.Plural(int(r.Subscriptions), "subscription", ""))
	}
	switch {
	case r.ConnectsOnly() && r.Rate > 0:
		parts = append(parts, Round(r.Rate)+" connections/s")
	case r.ConnectsOnly():
	case r.Rate > 0:
		parts = append(parts, Round(r.Rate)+" messages/s of "+Count(int64(r.PayloadBytes))+" B")
	default:
		parts = append(parts, fmt.Sprintf("%s of %s B in flight per room",
			english.Plural(r.InFlight, "message", ""), Count(int64(r.PayloadBytes))))
	}
	if r.Compression {
		parts = append(parts, "compressed")
	}
	if len(r.Runs) > 1 {
		parts = append(parts, english.Plural(len(r.Runs), "generator", ""))
	}
	return strings.Join(parts, ", ")
}

// A Row is one line of the summary.
type Row struct{ Label, Text string }

// Rows returns the summary.
func (r *Result) Rows() []Row {
	f := r.Figures
	throughput := fmt.Sprintf("%s %s/s (%s in %.2f s)", Round(f.PerSecond), r.Operations(), Count(r.Connections), r.Seconds)
	unit := "connection"
	if !r.ConnectsOnly() {
		unit = "delivery"
		throughput = fmt.Sprintf("%s deliveries/s (%s sent, %s delivered in %.2f s)",
			Round(f.PerSecond), Count(r.Sent), Count(r.Delivered), r.Seconds)
	}
	rows := []Row{
		{"target", strings.Join(r.Targets, ", ")},
		{"throughput", throughput},
		{"latency", fmt.Sprintf("p50 %s, p99 %s, p99.9 %s, max %s",
			Micros(float64(f.P50)), Micros(float64(f.P99)), Micros(float64(f.P999)), Micros(float64(f.Max)))},
	}
	if f.BytesPerDelivery > 0 {
		rows = append(rows, Row{"wire", Round(f.BytesPerDelivery) + " B per delivery"})
	}
	if r.Reconnects > 0 {
		rows = append(rows, Row{"reconnects", fmt.Sprintf("%s, which recovered %s deliveries", Count(r.Reconnects), Count(r.Recovered))})
	}
	if len(r.Servers) > 0 {
		memory := fmt.Sprintf("%s B per connection (over %s)", Round(f.MemoryPerConnection), Count(r.Connections))
		if f.MemoryPerConnection <= 0 {
			memory = "did not grow: measure a process that has just started"
		}
		rows = append(rows,
			Row{"server CPU", fmt.Sprintf("%s ns per %s (%.2f cores)", Round(f.CPUPerOperation), unit, f.ServerCores)},
			Row{"server memory", memory})
	}
	rows = append(rows, Row{"checks", r.verdict()}, Row{"generator", r.generatorLoad()})
	for _, note := range r.Notes {
		rows = append(rows, Row{"note", note})
	}
	return rows
}

func (r *Result) verdict() string {
	switch {
	case r.Faults.Any():
		return "FAILED: " + r.Faults.String()
	case r.ConnectsOnly():
		return "ok: every subscription confirmed, no connection lost"
	case r.Superseded > 0:
		return "ok: nothing lost, repeated or out of order; " + Count(r.Superseded) + " skipped for a newer value"
	}
	return "ok: nothing lost, repeated or out of order"
}

func (r *Result) generatorLoad() string {
	text := fmt.Sprintf("%.0f%% busy", 100*r.Generator.Busy)
	if r.Rate > 0 {
		text += fmt.Sprintf(", %.1f%% of sends over %s late", 100*r.Generator.Late, Micros(float64(LateAfter/time.Microsecond)))
	}
	if r.Figures.GeneratorLimited {
		text += ": THE BOTTLENECK, so the server may do better; add threads or generators"
	}
	return text
}

// WriteText writes the summary for a terminal.
func (r *Result) WriteText(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s: %s\n", r.Workload, r.Description())
	for _, row := range r.Rows() {
		fmt.Fprintf(&text, "  %-14s %s\n", row.Label, row.Text)
	}
	_, err := fmt.Fprintln(w, text.String())
	return err
}
