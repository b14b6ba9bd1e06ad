package main

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

func TestRatiosDivideTheBestPeersMedianByOurs(t *testing.T) {
	o := &options{Servers: []string{"signalbox", "signalbox-write", "signalbox-packet", "bun", "uws", "y-webrtc"}}
	c := &comparison{options: o, servers: o.servers(), workloads: workloads[:1], runs: map[key][]*result.Result{}}
	for name, costs := range map[string][]float64{
		"signalbox": {900, 100, 90}, "signalbox-write": {250}, "signalbox-packet": {120}, "bun": {1, 300, 310}, "uws": {2000},
	} {
		for _, cost := range costs {
			k := key{"burst", name}
			c.runs[k] = append(c.runs[k], &result.Result{Figures: result.Figures{CPUPerOperation: cost}})
		}
	}
	for _, want := range []string{
		"| burst | Bun | 3.00 (≥ 2.5: met) | 1.20 (≥ 1.4: **missed**) | 1.20 (≤ 1.1: **missed**) |",
		"| Signalbox | 90 ns to 900 ns |",
		"| y-webrtc | failed |",
	} {
		if !strings.Contains(c.markdown(), want) {
			t.Errorf("no %q in\n%s", want, c.markdown())
		}
	}
	if err := xml.Unmarshal([]byte(c.svg()), new(struct{})); err != nil {
		t.Errorf("the plot is not well formed: %v", err)
	}
}
