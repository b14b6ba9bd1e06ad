package main

import (
	"fmt"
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
		c.addPollRatio(t, rows)
		text.WriteString(result.Table(append(rows, c.ratioRows(t)...)))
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
		items = append(items, "Unless a row says otherwise, Signalbox has its default flags. All servers may use io_uring.")
	} else {
		items = append(items, "Unless a row says otherwise, Signalbox has its default flags, "+
			"and a seccomp filter refuses io_uring, as container engines do.")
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
	switch t.name {
	case "ticker":
		notes = append(notes, "Of the peers, only centrifuge has a setting for batching.",
			"Signalbox without a delay is compared with the peers without one.")
	case "loops":
		notes = append(notes, "`GOMAXPROCS` equals the number of loops.")
		if c.Pin {
			notes = append(notes, "All loops share the server's one core, so waking a loop interrupts no other processor.")
		}
	}
	for _, col := range t.columns {
		switch col.name {
		case "large":
			notes = append(notes, "In `large`, the best peer is the best that validates JSON.",
				"All do but Nchan, which relays messages unread.")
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

// addPollRatio adds a column with each server's cost of a long poll over that of a held stream, if the grid has both.
func (c *comparison) addPollRatio(t table, grid [][]string) {
	poll, hasPoll := t.column("poll")
	sse, hasSSE := t.column("sse")
	if !hasPoll || !hasSSE {
		return
	}
	grid[0] = append(grid[0], "poll ÷ sse")
	for i, s := range t.rows {
		grid[i+1] = append(grid[i+1], ratio(c.cell(t, poll, s.name), c.cell(t, sse, s.name)))
	}
}

// ratioRows divides the best peer's figures by those of each Signalbox, or those of many loops by those of one.
func (c *comparison) ratioRows(t table) (rows [][]string) {
	if t.name == "loops" {
		one, many := t.servers[0], t.servers[1]
		return append(rows, t.row(fmt.Sprintf("**%d loops ÷ one**", c.Loops), func(col column) string {
			return ratio(c.cell(t, col, many), c.cell(t, col, one))
		}))
	}
	firstPeer := slices.IndexFunc(t.rows, (*server).isPeer)
	for _, s := range t.rows[:max(firstPeer, 0)] {
		rows = append(rows, t.row("**Best peer ÷ "+s.title+"**", func(col column) string {
			return ratio(c.bestPeer(t, col, s), c.cell(t, col, s.name))
		}))
	}
	return rows
}

const notCompared = "No peer was compared with Signalbox.\n"

// peerWins names every peer whose median is below that of a table's subject, whether it is a rival or not.
func (c *comparison) peerWins() string {
	var wins []string
	compared := false
	for _, t := range c.tables {
		for _, col := range t.columns {
			for _, s := range t.subjects() {
				ours := c.cell(t, col, s.name)
				if ours == nil {
					continue
				}
				winners, anyPeer := c.winners(t, col, ours)
				compared = compared || anyPeer
				if len(winners) > 0 {
					wins = append(wins, fmt.Sprintf("%s, %s: %s, against %s for %s.",
						t.title, col.title, strings.Join(winners, ", "), ours.text, s.title))
				}
			}
		}
	}
	switch {
	case !compared:
		return notCompared
	case len(wins) == 0:
		return "No peer has a lower median than Signalbox in any column above.\n"
	}
	return list(wins)
}

// winners returns the peers whose median is below ours, and whether any peer has one.
func (c *comparison) winners(t table, col column, ours *cell) (names []string, anyPeer bool) {
	for _, s := range t.rows {
		theirs := c.cell(t, col, s.name)
		if !s.isPeer() || theirs == nil {
			continue
		}
		anyPeer = true
		if theirs.Median < ours.Median {
			names = append(names, s.title+" ("+theirs.text+")")
		}
	}
	return names, anyPeer
}

// summary is one table for the README: each workload's figure, and the best peer's as a multiple of it.
func (c *comparison) summary() string {
	rows := [][]string{{"Workload", "Signalbox", "Best other server", "Signalbox, TLS", "Best other server, TLS"}}
	for _, t := range c.tables {
		for _, s := range t.subjects() {
			for _, col := range t.columns {
				ours, best := c.cell(t, col, s.name), c.bestPeer(t, col, s)
				if !t.inSummary || col.name == "latency" || ratio(best, ours) == none {
					continue
				}
				title := fmt.Sprintf("`%s`%s, %s", col.name, strings.TrimPrefix(s.title, "Signalbox"), col.measure)
				i := slices.IndexFunc(rows, func(row []string) bool { return row[0] == title })
				if i < 0 {
					i = len(rows)
					rows = append(rows, []string{title, none, none, none, none})
				}
				pair := rows[i][1:]
				if t.tls {
					pair = rows[i][3:]
				}
				pair[0], pair[1] = ours.text, fmt.Sprintf("%s× (%s)", ratio(best, ours), best.server.title)
			}
		}
	}
	if len(rows) == 1 {
		return notCompared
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
			load := fmt.Sprintf("%s (%.0f%%, %.0f%%)", result.Round(x.PerSecond), 100*x.ServerBusy, 100*x.GeneratorBusy)
			if x.GeneratorLate > 0 { // that adds to the latency
				load += fmt.Sprintf(", %.1f%% sent late", 100*x.GeneratorLate)
			}
			return load
		})) + "\n"
	}
	return text
}
