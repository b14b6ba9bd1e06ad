package result

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
)

const longestMicros = int64(time.Hour / time.Microsecond)

// Latency is an HdrHistogram of microseconds, exact to 1%. The zero value is empty.
type Latency struct{ h *hdrhistogram.Histogram }

func (l *Latency) histogram() *hdrhistogram.Histogram {
	if l.h == nil {
		l.h = hdrhistogram.New(1, longestMicros, 2)
	}
	return l.h
}

// Record adds n equal values. It clamps them, since two machines' clocks can make one negative.
func (l *Latency) Record(d time.Duration, n int64) {
	_ = l.histogram().RecordValues(min(max(d.Microseconds(), 0), longestMicros), n) // only a value out of range fails
}

// Add records everything in other.
func (l *Latency) Add(other Latency) { l.histogram().Merge(other.histogram()) }

// Count returns the number of values.
func (l *Latency) Count() int64 { return l.histogram().TotalCount() }

// Micros returns a percentile, from 0 to 100.
func (l *Latency) Micros(percentile float64) int64 { return l.histogram().ValueAtQuantile(percentile) }

// MarshalJSON writes the histogram as pairs of microseconds and count.
func (l *Latency) MarshalJSON() ([]byte, error) {
	buckets := [][2]int64{}
	for _, bar := range l.histogram().Distribution() {
		if bar.Count > 0 {
			buckets = append(buckets, [2]int64{bar.From, bar.Count})
		}
	}
	return json.Marshal(buckets)
}

// UnmarshalJSON reads what MarshalJSON wrote.
func (l *Latency) UnmarshalJSON(data []byte) error {
	var buckets [][2]int64
	if err := json.Unmarshal(data, &buckets); err != nil {
		return fmt.Errorf("latency histogram: %w", err)
	}
	for _, bucket := range buckets {
		if bucket[0] < 0 || bucket[0] > longestMicros || bucket[1] < 0 {
			return fmt.Errorf("latency histogram: %v is not a pair of microseconds and count", bucket)
		}
		l.Record(time.Duration(bucket[0])*time.Microsecond, bucket[1])
	}
	return nil
}
