package result

import (
	"slices"
	"strings"
)

// A Figure picks one number of a result.
type Figure func(*Result) float64

// CPU is the figure of server CPU per delivery or connection, in nanoseconds.
func CPU(r *Result) float64 { return r.Figures.CPUPerOperation }

// Memory is the figure of server memory per connection, in bytes.
func Memory(r *Result) float64 { return r.Figures.MemoryPerConnection }

// Runs are the results of repeating one workload.
type Runs []*Result

// Median returns the median of a figure. There must be at least one run.
func (runs Runs) Median(figure Figure) float64 {
	values := runs.Sorted(figure)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

// Sorted returns a figure of each run, smallest first.
func (runs Runs) Sorted(figure Figure) (values []float64) {
	for _, r := range runs {
		values = append(values, figure(r))
	}
	slices.Sort(values)
	return values
}

// Table lays out a Markdown table. The first row is its head, and the columns after the first hold numbers.
func Table(rows [][]string) string {
	var lines []string
	for _, row := range rows {
		lines = append(lines, "| "+strings.Join(row, " | ")+" |\n")
	}
	return strings.Join(slices.Insert(lines, 1, "|---|"+strings.Repeat("--:|", len(rows[0])-1)+"\n"), "")
}
