package main

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
)

// none stands for a figure that is missing.
const none = "–"

// markdown is the report, as a section of docs/performance.md.
func (c *comparison) markdown() string {
	var text strings.Builder
	text.WriteString(c.method())
	for _, t := range c.tables {
		fmt.Fprintf(&text, "\n### %s\n\n%s![The table below as bars](images/%s)\n\n", t.title, c.notes(t), t.image)
		rows := c.grid(t, func(_ column, x *cell) string { return x.text })
		text.WriteString(result.Table(append(rows, c.ratioRows(t)...)) + c.latencyVerdict(t))
	}
	text.WriteString("\n### Where a peer wins\n\n" + c.peerWins())
	if len(c.failures) > 0 {
		text.WriteString("\n### Runs that failed and are left out\n\n" + list(c.failures))
	}
	return text.String()
}

func list(items []string) string { return "- " + strings.Join(items, "\n- ") + "\n" }

// method names the hardware, the versions and the settings.
func (c *comparison) method() string {
	fewest, most := c.Rounds, 0
	for _, x := range c.cells() {
		fewest, most = min(fewest, len(x.Runs)), max(most, len(x.Runs))
	}
	runs := fmt.Sprint(most)
	if fewest < most {
		runs = fmt.Sprintf("%d to %d", fewest, most)
	}
	items := []string{
		fmt.Sprintf("Each figure is the median of %s interleaved runs of %s over loopback. Less is better.", runs, c.Duration),
		"CPU is that of all of a server's threads and processes. It is per delivery, and in `connect` per connection.",
		fmt.Sprintf("Memory is the growth per connection, read after %s of silence.", c.Settle),
		"Machine: " + c.machine + ".",
	}
	if c.Pin {
		items = append(items, "The server and the load generator have one core each.")
	}
	if c.AllowIOUring {
		items = append(items, "Signalbox has its default flags, and all servers may use io_uring.")
	} else {
		items = append(items, "Signalbox has its default flags. A seccomp filter refuses io_uring, as container engines do, unless a row says otherwise.")
	}
	if len(c.versions) > 0 {
		items = append(items, "Peers: "+strings.Join(c.versions, ", ")+".")
	}
	if c.Scale != 1 {
		items = append(items, fmt.Sprintf("The numbers of connections are scaled by %g.", c.Scale))
	}
	return list(items)
}

// notes returns a paragraph about what is particular to a table, or "".
func (c *comparison) notes(t table) string {
	var notes []string
	if t.tls {
		notes = append(notes, "Every connection makes a full TLS 1.3 handshake, with X25519 and a P-256 certificate.")
	}
	for _, col := range t.columns {
		switch col.name {
		case "mixed":
			notes = append(notes, "In `mixed`, Signalbox serves three protocols and each peer serves one.")
		case "latency":
			notes = append(notes, fmt.Sprintf("p99 is the latency of `rooms` at %s messages a second.", result.Round(c.LatencyRate)))
		case "history":
			notes = append(notes, "With history, Signalbox writes each message to its store before it delivers it. centrifuge keeps it in memory only.")
		}
	}
	if len(notes) == 0 {
		return ""
	}
	return strings.Join(notes, "\n") + "\n\n"
}

func (t table) row(title string, show func(column) string) []string {
	row := []string{title}
	for _, col := range t.columns {
		row = append(row, show(col))
	}
	return row
}

// grid returns a head, and a row for each server.
func (c *comparison) grid(t table, show func(column, *cell) string) [][]string {
	rows := [][]string{t.row("Server", func(col column) string { return col.title })}
	for _, s := range t.rows {
		rows = append(rows, t.row(s.title, func(col column) string {
			if x := c.cell(t, col, s.name); x != nil {
				return show(col, x)
			}
			return none
		}))
	}
	return rows
}

// ratioRows divides the best peer's figures by those of each Signalbox, and judges the ones that have targets.
func (c *comparison) ratioRows(t table) (rows [][]string) {
	firstPeer := slices.IndexFunc(t.rows, (*server).isPeer)
	if firstPeer < 0 {
		return nil
	}
	for _, s := range t.rows[:firstPeer] {
		judged := s.name == t.servers[0] || s.ioUring
		rows = append(rows, t.row("**Best peer ÷ "+s.title+"**", func(col column) string {
			value, ok := ratio(c.bestPeer(t, col), c.cell(t, col, s.name))
			switch target := t.targets[col.name]; {
			case !ok:
				return none
			case judged && target > 0:
				return times(value) + " " + verdict(value >= target)
			}
			return times(value)
		}))
	}
	return append(rows, t.row("Target", func(col column) string {
		if target := t.targets[col.name]; target > 0 {
			return fmt.Sprint(target)
		}
		return ""
	}))
}

// times rounds a ratio down, so that a missed target never shows as reached.
func times(ratio float64) string { return fmt.Sprintf("%.2f", math.Floor(ratio*100+1e-9)/100) }

func verdict(met bool) string {
	if met {
		return "met"
	}
	return "**missed**"
}

// latencyVerdict judges p99, whose target is to be no worse than that of the baseline.
func (c *comparison) latencyVerdict(t table) string {
	i := slices.IndexFunc(t.columns, func(col column) bool { return col.name == "latency" })
	if i < 0 {
		return ""
	}
	const target = "\nThe target for p99 is to be no worse than an earlier build: "
	value, ok := ratio(c.cell(t, t.columns[i], "baseline"), c.cell(t, t.columns[i], t.servers[0]))
	if !ok {
		return target + "not checked, because no `--baseline` was measured.\n"
	}
	return fmt.Sprintf("%s%s. The baseline's p99 is %s times that of Signalbox.\n", target, verdict(value >= 1), times(value))
}

// peerWins names every peer whose median is below that of a table's first Signalbox.
func (c *comparison) peerWins() string {
	var wins []string
	compared := false
	for _, t := range c.tables {
		for _, col := range t.columns {
			ours := c.cell(t, col, t.servers[0])
			if ours == nil || c.bestPeer(t, col) == nil {
				continue
			}
			compared = true
			var winners []string
			for _, s := range t.rows {
				if theirs := c.cell(t, col, s.name); s.isPeer() && theirs != nil && theirs.Median < ours.Median {
					winners = append(winners, s.title+" "+theirs.text)
				}
			}
			if len(winners) > 0 {
				wins = append(wins, fmt.Sprintf("%s, %s: %s, against %s for Signalbox.", t.title, col.title, strings.Join(winners, ", "), ours.text))
			}
		}
	}
	switch {
	case !compared:
		return "No peer was compared with Signalbox.\n"
	case len(wins) == 0:
		return "No peer has a lower median than Signalbox in any column above.\n"
	}
	return list(wins)
}

// summary is one table for the README: each workload's figure, and the best peer's as a multiple of it.
func (c *comparison) summary() string {
	head := []string{"Workload"}
	shown := slices.DeleteFunc(slices.Clone(c.tables), func(t table) bool { return t.summary == nil })
	for _, t := range shown {
		head = append(head, t.summary...)
	}
	rows := [][]string{head}
	for _, col := range columns {
		row, filled := []string{fmt.Sprintf("`%s`, %s", col.name, col.measure)}, false
		for _, t := range shown {
			ours, best := c.cell(t, col, t.servers[0]), c.bestPeer(t, col)
			value, ok := ratio(best, ours)
			if !ok || t.targets[col.name] == 0 || !slices.Contains(c.Workloads, col.name) {
				row = append(row, none, none)
				continue
			}
			row, filled = append(row, ours.text, fmt.Sprintf("%s× (%s)", times(value), best.server.title)), true
		}
		if filled {
			rows = append(rows, row)
		}
	}
	if len(rows) == 1 {
		return "No peer was compared with Signalbox.\n"
	}
	return result.Table(rows)
}

// details shows how far the runs differ, and who limited their rate.
func (c *comparison) details() (text string) {
	for _, t := range c.tables {
		text += "## " + t.title + "\n\nThe smallest and the largest run:\n\n"
		text += result.Table(c.grid(t, func(col column, x *cell) string {
			return col.format(x.Runs[0]) + " to " + col.format(x.Runs[len(x.Runs)-1])
		}))
		text += "\nDeliveries or connections a second, and how busy the server and the generator were:\n\n"
		text += result.Table(c.grid(t, func(_ column, x *cell) string {
			return fmt.Sprintf("%s (%.0f%%, %.0f%%)", result.Round(x.PerSecond), 100*x.ServerBusy, 100*x.GeneratorBusy)
		})) + "\n"
	}
	return text
}
