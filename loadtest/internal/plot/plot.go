// Package plot draws line and bar charts as SVG that needs no script, font or style sheet from elsewhere.
package plot

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// Colours that stay apart under the common kinds of colour blindness, on white and on dark grey.
const (
	Blue   = "#2f7ed8"
	Orange = "#e07b00"
	Grey   = "#8b949e"
)

const style = `<style>text{font:12px system-ui,sans-serif;fill:#424a53}.title{font-size:13px;font-weight:600;fill:#1f2328}` +
	`.paper{fill:#fff}.grid{stroke:#e1e4e8}` +
	`@media(prefers-color-scheme:dark){text{fill:#b7bfc8}.title{fill:#e6edf3}.paper{fill:#161b22}.grid{stroke:#30363d}}</style>`

type canvas struct{ strings.Builder }

func newCanvas(width, height float64, label string) *canvas {
	c := &canvas{}
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %[1]g %[2]g" width="%[1]g" height="%[2]g" role="img" aria-label="%s">`,
		width, height, html.EscapeString(label))
	c.WriteString(style + `<rect class="paper" width="100%" height="100%" rx="6"/>` + "\n")
	return c
}

func (c *canvas) title(x, y float64, text string) {
	fmt.Fprintf(c, `<text class="title" x="%.1f" y="%.1f">%s</text>`+"\n", x, y, html.EscapeString(text))
}

func (c *canvas) text(x, y float64, anchor, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(text))
}

func (c *canvas) box(x, y, width, height float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" rx="2" fill="%s"/>`+"\n", x, y, width, height, colour)
}

func (c *canvas) finish() string { return c.String() + "</svg>\n" }

// A Line is one series of a Chart.
type Line struct {
	Name, Colour string
	X, Y         []float64
}

// A Chart is a line chart whose axes start at zero.
type Chart struct {
	Title          string
	Lines          []Line
	XStep          float64 // between labels; 0 chooses one
	XLabel, YLabel func(float64) string
}

// SVG draws the chart.
func (ch Chart) SVG() string {
	const width, height, left, right, top, bottom = 380.0, 230.0, 62.0, 354.0, 38.0, 200.0
	var maxX, maxY float64
	for _, l := range ch.Lines {
		for i := range l.X {
			maxX, maxY = max(maxX, l.X[i]), max(maxY, l.Y[i])
		}
	}
	stepX, stepY := ch.XStep, step(maxY)
	if stepX == 0 {
		stepX = step(maxX)
	}
	maxX, maxY = max(maxX, stepX), max(math.Ceil(maxY/stepY), 1)*stepY
	toX := func(x float64) float64 { return left + x/maxX*(right-left) }
	toY := func(y float64) float64 { return bottom - y/maxY*(bottom-top) }

	c := newCanvas(width, height, ch.Title)
	c.title(10, 20, ch.Title)
	for i := range int(math.Round(maxY/stepY)) + 1 {
		y := float64(i) * stepY
		fmt.Fprintf(c, `<path class="grid" d="M%g %.1fH%g"/>`, left, toY(y), right)
		c.text(left-6, toY(y)+4, "end", ch.YLabel(y))
	}
	for i := range int(maxX/stepX) + 1 {
		c.text(toX(float64(i)*stepX), bottom+18, "middle", ch.XLabel(float64(i)*stepX))
	}
	for n, l := range ch.Lines {
		var points []string
		for i := range l.X {
			points = append(points, fmt.Sprintf("%.1f,%.1f", toX(l.X[i]), toY(l.Y[i])))
		}
		if len(points) == 1 { // a round cap turns this into a dot
			points = append(points, points[0])
		}
		fmt.Fprintf(c, `<polyline fill="none" stroke="%s" stroke-width="2" stroke-linejoin="round" stroke-linecap="round" points="%s"/>`+"\n",
			l.Colour, strings.Join(points, " "))
		if l.Name != "" {
			x := right - 50*float64(len(ch.Lines)-n) + 10
			c.box(x, 11, 10, 10, l.Colour)
			c.text(x+14, 20, "start", l.Name)
		}
	}
	return c.finish()
}

// step returns 1, 2 or 5 times a power of ten, which divides span into at most five parts.
func step(span float64) float64 {
	if span <= 0 {
		return 1
	}
	power := math.Pow(10, math.Floor(math.Log10(span/5)))
	for _, factor := range []float64{1, 2, 5} {
		if span <= 5*factor*power {
			return factor * power
		}
	}
	return 10 * power
}

// A Bar is one row of a Panel.
type Bar struct {
	Name, Colour string
	Value        float64
	Label        string
}

// A Panel is a group of bars on one scale.
type Panel struct {
	Title string
	Bars  []Bar
}

// Bars draws panels in two columns. A bar more than ten times as long as the median is cut off, and shown so, to
// keep the others readable.
func Bars(label string, panels []Panel) string {
	const panelWidth, names, longest, row = 440.0, 160.0, 195.0, 21.0
	rows := 0
	for _, p := range panels {
		rows = max(rows, len(p.Bars))
	}
	panelHeight := 44 + row*float64(rows)
	c := newCanvas(2*panelWidth, panelHeight*math.Ceil(float64(len(panels))/2)+8, label)
	for n, p := range panels {
		x, y := float64(n%2)*panelWidth, float64(n/2)*panelHeight
		c.title(x+12, y+24, p.Title)
		scale := p.scale()
		for i, b := range p.Bars {
			top, length := y+36+row*float64(i), max(min(b.Value/scale, 1)*longest, 1)
			c.text(x+names-8, top+12, "end", b.Name)
			c.box(x+names, top, length, 15, b.Colour)
			c.text(x+names+length+6, top+12, "start", b.Label)
			if b.Value > scale {
				fmt.Fprintf(c, `<path class="paper" d="M%.1f %.1fh5l-6 17h-5z"/>`+"\n", x+names+length-16, top-1)
			}
		}
	}
	return c.finish()
}

// scale returns the value of a bar of full length.
func (p Panel) scale() float64 {
	var values []float64
	for _, b := range p.Bars {
		values = append(values, b.Value)
	}
	slices.Sort(values)
	return max(min(values[len(values)-1], 10*values[len(values)/2]), math.SmallestNonzeroFloat64)
}
