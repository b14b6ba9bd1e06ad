package result

import (
	"bytes"
	"math"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func sample(run string, start time.Time) *Result {
	r := &Result{
		Shape: Shape{Workload: "rooms", Protocol: "signal", RoomSize: 4, InFlight: 1, PayloadBytes: 128},
		Runs:  []string{run}, Connections: 4, Rooms: 1, Start: start, Seconds: 2, Counts: Counts{Sent: 250, Delivered: 1000},
		Servers:  []Server{{Process: run, CPU: time.Millisecond, Memory: 4000}},
		Timeline: []Point{{Seconds: 1, PerSecond: 400, P99: 10}, {Seconds: 2, PerSecond: 600, P99: 20}},
	}
	for us := range 1000 {
		r.Latency.Record(time.Duration(us+1)*time.Microsecond, 1)
	}
	r.Derive()
	return r
}

func TestPercentilesSurviveJSONToOnePercent(t *testing.T) {
	var data bytes.Buffer
	if err := WriteJSON(&data, []*Result{sample("a", time.Now())}); err != nil {
		t.Fatal(err)
	}
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(data.String())
	for _, text := range []string{data.String(), "\ufeff" + data.String(), utf16} {
		results, err := ReadJSON(strings.NewReader(text))
		if err != nil {
			t.Fatal(err)
		}
		f := results[0].Figures
		for want, got := range map[float64]int64{500: f.P50, 990: f.P99, 999: f.P999, 1000: f.Max} {
			if math.Abs(float64(got)-want) > want/100 {
				t.Errorf("got %d µs, want %v", got, want)
			}
		}
		if f.PerSecond != 500 || f.CPUPerOperation != 1000 || f.MemoryPerConnection != 1000 {
			t.Errorf("figures: %+v", f)
		}
	}
}

func TestWhatIsNoReportIsRefusedByName(t *testing.T) {
	for text, says := range map[string]string{
		``:                              "empty",
		`burst: signal protocol`:        "not a report",
		"{\"notes\":\"\xe9\"}":          "not UTF-8",
		`{}`:                            `no "format"`,
		`{"format":2,"results":"new"}`:  "has format 2",
		`{"format":1,"results":[null]}`: "result 1",
		`{"format":1,"results":[{"latency_histogram_us":[[5,-1]]}]}`: "histogram",
	} {
		if _, err := ReadJSON(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v, want an error with %q", text, err, says)
		}
	}
}

func TestMergingKeepsEveryDeliveryOnTheTimelineAndEveryFault(t *testing.T) {
	start := time.Now()
	r, other := sample("a", start), sample("b", start.Add(time.Second))
	other.Faults.Lost = 3
	if err := r.Merge(other); err != nil {
		t.Fatal(err)
	}
	var area, from float64
	for _, p := range r.Timeline {
		area, from = area+p.PerSecond*(p.Seconds-from), p.Seconds
	}
	if math.Round(area) != 2000 || r.Seconds != 3 || r.Figures.CPUPerOperation != 1000 || r.Err() == nil || len(r.Notes) != 0 {
		t.Errorf("%v deliveries on the timeline of %+v", area, r)
	}
}

func TestTheSummarySaysWhenTheGeneratorWasTheBottleneck(t *testing.T) {
	for generator, want := range map[Generator]bool{{Busy: 0.5}: false, {Busy: 0.99}: true, {Busy: 0.5, Late: 0.2}: true} {
		r := sample("a", time.Now())
		r.Generator = generator
		r.Derive()
		var text strings.Builder
		if err := r.WriteText(&text); err != nil || strings.Contains(text.String(), "BOTTLENECK") != want {
			t.Errorf("%+v: %v\n%s", generator, err, &text)
		}
	}
}

func TestThePageStandsAloneAndShowsAServersWordsAsText(t *testing.T) {
	r := sample("a", time.Now())
	r.Faults = Faults{Refused: 1, Cause: `<script src="x">`}
	var page strings.Builder
	if err := WriteHTML(&page, []*Result{r, {}}); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]int{"<svg": 6, "&lt;script": 1, "<script": 0, "<link": 0, "NaN": 0} {
		if got := strings.Count(page.String(), text); got != want {
			t.Errorf("%q appears %d times, want %d", text, got, want)
		}
	}
}
