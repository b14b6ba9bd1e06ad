// Package result holds what a run measured, merges the results of several generators, and writes them as text, JSON
// and HTML.
package result

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// A Result is one workload's outcome. Its JSON form is a stored format.
type Result struct {
	Shape
	Runs          []string `json:"runs"` // one id for each generator
	Targets       []string `json:"targets"`
	Connections   int64    `json:"connections"`
	Subscriptions int64    `json:"subscriptions"`
	Rooms         int64    `json:"rooms"`
	Rate          float64  `json:"rate"` // 0 in a closed loop

	// Start and Seconds span what was measured: the traffic after its warm-up, or else the connecting.
	Start   time.Time `json:"start"`
	Seconds float64   `json:"seconds"`
	Counts

	// Figures follow from the other fields.
	Figures   Figures   `json:"figures"`
	Servers   []Server  `json:"servers"`
	Generator Generator `json:"generator"`
	Notes     []string  `json:"notes"`
	Timeline  []Point   `json:"timeline"`
	Latency   Latency   `json:"latency_histogram_us"`
}

// Shape is what two results must have in common to be merged.
type Shape struct {
	Workload     string `json:"workload"`
	Protocol     string `json:"protocol"`
	RoomSize     int    `json:"room_size"`
	InFlight     int    `json:"in_flight"`
	PayloadBytes int    `json:"payload_bytes"` // 0 for a workload that only connects
	Compression  bool   `json:"compression,omitempty"`
}

// Counts says what became of the messages.
type Counts struct {
	Sent       int64 `json:"sent"`
	Delivered  int64 `json:"delivered"`
	Superseded int64 `json:"superseded"` // skipped for a newer value, where the protocol allows that
	// ReceivedBytes is all that the subscribers read from their sockets.
	ReceivedBytes int64 `json:"received_bytes"`
	// Reconnects counts the subscribers that were dropped and resumed. Recovered counts the deliveries of messages
	// that were sent before their subscriber came back.
	Reconnects int64  `json:"reconnects,omitempty"`
	Recovered  int64  `json:"recovered,omitempty"`
	Faults     Faults `json:"faults"`
}

// Add counts other in as well.
func (c *Counts) Add(other Counts) {
	c.Sent += other.Sent
	c.Delivered += other.Delivered
	c.Superseded += other.Superseded
	c.ReceivedBytes += other.ReceivedBytes
	c.Reconnects += other.Reconnects
	c.Recovered += other.Recovered
	c.Faults.Add(other.Faults)
}

// Faults counts what went wrong with deliveries and connections.
type Faults struct {
	Lost         int64 `json:"lost"`
	Repeated     int64 `json:"repeated"`
	Reordered    int64 `json:"reordered"`
	Stray        int64 `json:"stray"` // damaged, or meant for someone else
	Refused      int64 `json:"refused"`
	Disconnected int64 `json:"disconnected"`
	// Cause is the first refusal or disconnection.
	Cause string `json:"cause,omitempty"`
}

// Add counts other in as well.
func (f *Faults) Add(other Faults) {
	f.Lost += other.Lost
	f.Repeated += other.Repeated
	f.Reordered += other.Reordered
	f.Stray += other.Stray
	f.Refused += other.Refused
	f.Disconnected += other.Disconnected
	f.Cause = cmp.Or(f.Cause, other.Cause)
}

// Any reports whether anything went wrong.
func (f *Faults) Any() bool { return *f != Faults{} }

func (f *Faults) String() string {
	var parts []string
	names := []string{"lost", "repeated", "out of order", "damaged or misdelivered", "refused", "disconnected"}
	for i, n := range []int64{f.Lost, f.Repeated, f.Reordered, f.Stray, f.Refused, f.Disconnected} {
		if n != 0 {
			parts = append(parts, Count(n)+" "+names[i])
		}
	}
	if f.Cause != "" {
		return strings.Join(parts, ", ") + "; " + f.Cause
	}
	return strings.Join(parts, ", ")
}

// Server is what one watched process used.
type Server struct {
	Process string        `json:"process"` // host and pid
	CPU     time.Duration `json:"cpu_ns"`  // while measuring
	// Memory is its growth from before the first connection to after the last, and after settling.
	Memory int64 `json:"memory_growth_bytes"`
}

// Generator says how hard the generator itself worked.
type Generator struct {
	Busy float64 `json:"busy"` // the busiest loop's share of the time, from 0 to 1
	Late float64 `json:"late"` // the share of scheduled sends that left more than LateAfter behind time
}

// LateAfter is how far behind its schedule a send may leave without counting as late.
const LateAfter = time.Millisecond

// A Point is one interval of the timeline. It counts connections if the workload only connects.
type Point struct {
	Seconds   float64 `json:"seconds"` // from Start to the interval's end
	PerSecond float64 `json:"per_second"`
	P50       int64   `json:"p50_us"`
	P99       int64   `json:"p99_us"`
}

// Figures are the summary numbers of a result. An operation is a delivery, or a connection if the workload only
// connects.
type Figures struct {
	PerSecond           float64 `json:"per_second"`
	P50                 int64   `json:"p50_us"`
	P99                 int64   `json:"p99_us"`
	P999                int64   `json:"p999_us"`
	Max                 int64   `json:"max_us"`
	CPUPerOperation     float64 `json:"server_cpu_ns_per_operation,omitempty"`
	ServerCores         float64 `json:"server_cores,omitempty"`
	MemoryPerConnection float64 `json:"server_bytes_per_connection,omitempty"`
	BytesPerDelivery    float64 `json:"wire_bytes_per_delivery,omitempty"`
	GeneratorLimited    bool    `json:"generator_limited"`
}

// ConnectsOnly reports whether the workload measures connections instead of deliveries.
func (r *Result) ConnectsOnly() bool { return r.PayloadBytes == 0 }

// Derive fills in r.Figures.
func (r *Result) Derive() {
	const mostlyBusy, oftenLate = 0.9, 0.01
	operations := float64(r.Delivered)
	if r.ConnectsOnly() {
		operations = float64(r.Connections)
	}
	var cpu time.Duration
	var memory int64
	for _, s := range r.Servers {
		cpu += s.CPU
		memory += s.Memory
	}
	r.Figures = Figures{
		PerSecond:           ratio(operations, r.Seconds),
		P50:                 r.Latency.Micros(50),
		P99:                 r.Latency.Micros(99),
		P999:                r.Latency.Micros(99.9),
		Max:                 r.Latency.Micros(100),
		CPUPerOperation:     ratio(float64(cpu), operations),
		ServerCores:         ratio(cpu.Seconds(), r.Seconds),
		MemoryPerConnection: ratio(float64(memory), float64(r.Connections)),
		BytesPerDelivery:    ratio(float64(r.ReceivedBytes), float64(r.Delivered)),
		GeneratorLimited:    r.Generator.Busy > mostlyBusy || r.Generator.Late > oftenLate,
	}
}

func ratio(a, b float64) float64 {
	if b == 0 {
		return 0
	}
	return a / b
}

// Err returns the faults as an error, or nil.
func (r *Result) Err() error {
	if !r.Faults.Any() {
		return nil
	}
	return fmt.Errorf("%s failed its checks: %s", r.Workload, &r.Faults)
}
