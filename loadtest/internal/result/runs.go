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

// TableHead starts a Markdown table whose columns after the first hold numbers.
func TableHead(titles []string) string {
	return TableRow(titles) + "|---|" + strings.Repeat("--:|", len(titles)-1) + "\n"
}

// TableRow continues that table.
func TableRow(cells []string) string { return "| " + strings.Join(cells, " | ") + " |\n" }
