package main

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/plot"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/rig"
)

// packetTarget is the most that the packet protocol may cost, as a multiple of signalling.
const packetTarget = 1.1

// A cell is one server's outcome in one workload.
type cell struct {
	Workload string    `json:"workload"`
	Measure  string    `json:"measure"`
	Server   string    `json:"server"`
	Median   float64   `json:"median"`
	Runs     []float64 `json:"runs"` // smallest first
	// Ratio is the best peer's median divided by this one.
	Ratio            float64 `json:"ratio,omitempty"`
	PerSecond        float64 `json:"per_second"`
	GeneratorLimited bool    `json:"generator_limited"`
}

// cell returns nil if no run succeeded.
func (c *comparison) cell(w workload, name string) *cell {
	runs := c.runs[key{w.trial, name}]
	if len(runs) == 0 {
		return nil
	}
	out := &cell{
		Workload: w.name, Measure: w.measure, Server: name,
		Median: rig.Median(runs, w.figure), Runs: rig.Sorted(runs, w.figure),
		PerSecond: rig.Median(runs, func(r *result.Result) float64 { return r.Figures.PerSecond }),
	}
	limited := slices.DeleteFunc(slices.Clone(runs), func(r *result.Result) bool { return !r.Figures.GeneratorLimited })
	out.GeneratorLimited = 2*len(limited) > len(runs)
	if _, best := c.bestPeer(w); out.Median > 0 {
		out.Ratio = best / out.Median
	}
	return out
}

func (c *comparison) bestPeer(w workload) (title string, best float64) {
	for _, s := range c.servers {
		if runs := c.runs[key{w.trial, s.name}]; s.isPeer() && len(runs) > 0 {
			if median := rig.Median(runs, w.figure); title == "" || median < best {
				title, best = s.title, median
			}
		}
	}
	return title, best
}

func (c *comparison) markdown() string {
	var text strings.Builder
	text.WriteString(c.method + "\n\n")
	for _, w := range c.workloads {
		fmt.Fprintf(&text, "- **%s**: %s", w.name, w.measure)
		if w.name == "latency" {
			fmt.Fprintf(&text, ": rooms at %s messages a second, half the best peer's top rate", result.Round(c.latencyRate))
		}
		text.WriteString("\n")
	}
	text.WriteString("\n" + c.byServer(func(w workload, x *cell) string { return w.format(x.Median) }))
	text.WriteString("\nThe best peer's figure divided by ours, and its target; for packets, their cost over that of signalling:\n\n")
	text.WriteString(c.ratios())
	text.WriteString("\nSmallest and largest run:\n\n")
	text.WriteString(c.byServer(func(w workload, x *cell) string {
		return w.format(x.Runs[0]) + " to " + w.format(x.Runs[len(x.Runs)-1])
	}))
	text.WriteString("\nDeliveries or connections a second; † where the generator was the bottleneck:\n\n")
	text.WriteString(c.byServer(func(_ workload, x *cell) string {
		if x.GeneratorLimited {
			return result.Round(x.PerSecond) + " †"
		}
		return result.Round(x.PerSecond)
	}))
	if len(c.failures) > 0 {
		text.WriteString("\nRuns that failed, and are left out:\n\n- " + strings.Join(c.failures, "\n- ") + "\n")
	}
	return text.String()
}

func (c *comparison) byServer(show func(workload, *cell) string) string {
	head := []string{"Server"}
	for _, w := range c.workloads {
		head = append(head, w.name)
	}
	var rows [][]string
	for _, s := range c.servers {
		row := []string{s.title}
		for _, w := range c.workloads {
			if x := c.cell(w, s.name); x != nil {
				row = append(row, show(w, x))
			} else {
				row = append(row, "failed")
			}
		}
		rows = append(rows, row)
	}
	return rig.Table(head, rows)
}

func (c *comparison) ratios() string {
	const none = "–"
	against := func(x *cell, target float64) string {
		switch {
		case x == nil || x.Ratio == 0:
			return none
		case target == 0:
			return fmt.Sprintf("%.2f", x.Ratio)
		}
		return fmt.Sprintf("%.2f (≥ %.1f: %s)", x.Ratio, target, verdict(x.Ratio >= target))
	}
	var rows [][]string
	for _, w := range c.workloads {
		ours, packets := c.cell(w, "signalbox"), none
		if x := c.cell(w, "signalbox-packet"); x != nil && ours != nil && ours.Median > 0 {
			cost := x.Median / ours.Median
			packets = fmt.Sprintf("%.2f (≤ %.1f: %s)", cost, packetTarget, verdict(cost <= packetTarget))
		}
		peer, _ := c.bestPeer(w)
		rows = append(rows, []string{w.name, peer, against(ours, w.target), against(c.cell(w, "signalbox-write"), w.writeTarget), packets})
	}
	return rig.Table([]string{"Workload", "Best peer", "Default flags", "`--flush write`", "Packets"}, rows)
}

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

func (c *comparison) json() ([]byte, error) {
	var cells []*cell
	for _, w := range c.workloads {
		for _, s := range c.servers {
			if x := c.cell(w, s.name); x != nil {
				cells = append(cells, x)
			}
		}
	}
	return json.MarshalIndent(struct {
		Format      int      `json:"format"`
		Method      string   `json:"method"`
		LatencyRate float64  `json:"latency_messages_per_second"`
		Results     []*cell  `json:"results"`
		Failures    []string `json:"failures"`
	}{1, c.method, c.latencyRate, cells, c.failures}, "", "  ")
}

func (c *comparison) svg() string {
	var panels []plot.Panel
	for _, w := range c.workloads {
		panel := plot.Panel{Title: w.name + ": " + w.measure + ", less is better"}
		for _, s := range c.servers {
			bar := plot.Bar{Name: s.title, Colour: plot.Blue, Label: "failed"}
			if s.isPeer() {
				bar.Colour = plot.Grey
			}
			if x := c.cell(w, s.name); x != nil {
				bar.Value, bar.Label = x.Median, w.format(x.Median)
			}
			panel.Bars = append(panel.Bars, bar)
		}
		panels = append(panels, panel)
	}
	return plot.Bars("Signalbox and its peers", panels)
}
