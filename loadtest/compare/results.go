package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/plot"
	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

// A cell is one server's outcome in one column of one table.
type cell struct {
	Table    string    `json:"table"`
	Workload string    `json:"workload"`
	Measure  string    `json:"measure"`
	Server   string    `json:"server"`
	Median   float64   `json:"median"`
	Runs     []float64 `json:"runs"` // smallest first

	PerSecond     float64 `json:"per_second"`
	ServerBusy    float64 `json:"server_busy"` // in cores
	GeneratorBusy float64 `json:"generator_busy"`
	GeneratorLate float64 `json:"generator_late"` // the share of scheduled sends

	server *server
	text   string // the median with its unit
}

// cell returns nil if no run has succeeded.
func (c *comparison) cell(t table, col column, name string) *cell {
	runs := c.runs[key{t.tls, col.trial, name}]
	row := slices.IndexFunc(t.rows, func(s *server) bool { return s.name == name })
	if len(runs) == 0 || row < 0 {
		return nil
	}
	return &cell{
		Table: t.name, Workload: col.name, Measure: col.measure, Server: name,
		Median: runs.Median(col.figure), Runs: runs.Sorted(col.figure),
		PerSecond:     runs.Median(func(r *result.Result) float64 { return r.Figures.PerSecond }),
		ServerBusy:    runs.Median(func(r *result.Result) float64 { return r.Figures.ServerCores }),
		GeneratorBusy: runs.Median(func(r *result.Result) float64 { return r.Generator.Busy }),
		GeneratorLate: runs.Median(func(r *result.Result) float64 { return r.Generator.Late }),
		server:        t.rows[row], text: col.format(runs.Median(col.figure)),
	}
}

func (c *comparison) cells() (all []*cell) {
	for _, t := range c.tables {
		for _, col := range t.columns {
			for _, s := range t.rows {
				if x := c.cell(t, col, s.name); x != nil {
					all = append(all, x)
				}
			}
		}
	}
	return all
}

// bestPeer returns the cell with the smallest median among the rivals of ours, or nil if none has one.
func (c *comparison) bestPeer(t table, col column, ours *server) (best *cell) {
	for _, s := range t.rows {
		if x := c.cell(t, col, s.name); ours.rivals(s, col) && x != nil && (best == nil || x.Median < best.Median) {
			best = x
		}
	}
	return best
}

// ratio divides one median by another. There is none if a figure is missing, or if a server's memory did not grow.
func ratio(a, b *cell) string {
	if a == nil || b == nil || a.Median <= 0 || b.Median <= 0 {
		return none
	}
	return fmt.Sprintf("%.2f", a.Median/b.Median)
}

// write replaces the files in the output directory with the results so far.
func (c *comparison) write() error {
	data, err := json.MarshalIndent(struct {
		Format      int      `json:"format"`
		Method      string   `json:"method"`
		LatencyRate float64  `json:"latency_messages_per_second"`
		Results     []*cell  `json:"results"`
		Failures    []string `json:"failures"`
	}{2, c.method(), c.LatencyRate, c.cells(), c.failures}, "", "  ")
	if err != nil {
		return err
	}
	files := map[string]string{
		"compare.md": c.markdown(), "summary.md": c.summary(), "details.md": c.details(), "compare.json": string(data),
	}
	for _, t := range c.tables {
		files[filepath.Join("images", t.image)] = c.svg(t)
	}
	for name, content := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(c.Out, name), []byte(content), 0o644))
	}
	return err
}

func (c *comparison) svg(t table) string {
	var panels []plot.Panel
	for _, col := range t.columns {
		panel := plot.Panel{Title: col.name + ": " + col.measure + ", less is better"}
		for _, s := range t.rows {
			bar := plot.Bar{Name: s.title, Colour: plot.Blue, Label: "no result"}
			if s.isPeer() {
				bar.Colour = plot.Grey
			}
			if x := c.cell(t, col, s.name); x != nil {
				bar.Value, bar.Label = x.Median, x.text
			}
			panel.Bars = append(panel.Bars, bar)
		}
		panels = append(panels, panel)
	}
	return plot.Bars("Signalbox and its peers. "+t.title, panels)
}
