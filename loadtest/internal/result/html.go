package result

import (
	_ "embed"
	"html/template"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/plot"
)

//go:embed report.html
var pageSource string

// WriteHTML writes a page with each result's summary and plots.
func WriteHTML(w io.Writer, results []*Result) error {
	page, err := template.New("report").Funcs(template.FuncMap{"plots": plots}).Parse(pageSource)
	if err != nil {
		return err
	}
	return page.Execute(w, results)
}

func plots(r *Result) template.HTML {
	rate := plot.Line{Colour: plot.Blue}
	p50, p99 := plot.Line{Name: "p50", Colour: plot.Blue}, plot.Line{Name: "p99", Colour: plot.Orange}
	for _, p := range r.Timeline {
		rate.X, rate.Y = append(rate.X, p.Seconds), append(rate.Y, p.PerSecond)
		if p.PerSecond > 0 { // an interval without deliveries has no latency
			p50.X, p50.Y = append(p50.X, p.Seconds), append(p50.Y, float64(p.P50))
			p99.X, p99.Y = append(p99.X, p.Seconds), append(p99.Y, float64(p.P99))
		}
	}
	// The x axis counts nines: 1 is p90, 2 is p99.
	spread := plot.Line{Colour: plot.Orange}
	for i := range 81 {
		nines := float64(i) / 20
		spread.X = append(spread.X, nines)
		spread.Y = append(spread.Y, float64(r.Latency.Micros(percentile(nines))))
	}
	seconds := func(s float64) string { return humanize.FtoaWithDigits(s, 3) + " s" }
	short := func(x float64) string { return humanize.SIWithDigits(x, 3, "") }
	var svg strings.Builder
	for _, chart := range []plot.Chart{
		{Title: "Throughput, " + r.Operations() + "/s", Lines: []plot.Line{rate}, XLabel: seconds, YLabel: short},
		{Title: "Latency over time", Lines: []plot.Line{p50, p99}, XLabel: seconds, YLabel: Micros},
		{Title: "Latency by percentile", Lines: []plot.Line{spread}, XStep: 1, YLabel: Micros, XLabel: func(nines float64) string {
			return "p" + strconv.FormatFloat(percentile(nines), 'g', 6, 64)
		}},
	} {
		svg.WriteString(chart.SVG())
	}
	return template.HTML(svg.String()) // package plot escapes all text
}

func percentile(nines float64) float64 { return 100 - 100/math.Pow(10, nines) }
