package cluster

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log/varint"
)

// heartbeat is what a node tells all others about itself and about them.
type heartbeat struct {
	beat              uint64 // counts up, so that a stale heartbeat can be dropped
	uptime            time.Duration
	serial            uint64
	serving, draining bool
	services          uint64 // a bit for each
	clients           int
	name              string
	blocks            []uint64 // of peer ids
	reports           []report
}

// report is what one node knows of another.
type report struct {
	id, instance uint64
	state        state
	serial       uint64 // the last that the reported node announced
}

type state uint8

const (
	stateUnknown state = iota
	stateAlive
	stateDead
	stateLeft
)

const reportSize = 1 + 3*binary.MaxVarintLen64

func (f fields) reports(all []report) fields {
	for _, r := range all {
		f = varint.Append(f, r.id, r.instance, uint64(r.state), r.serial)
	}
	return f
}

func readReports(r *varint.Reader, count uint64) (all []report) {
	for ; count > 0 && len(r.Rest) > 0; count-- {
		if next := (report{r.Number(), r.Number(), state(r.Number()), r.Number()}); !r.Bad {
			all = append(all, next)
		}
	}
	return all
}

// about returns the heartbeat's report on a node, or the zero report.
func (h *heartbeat) about(id uint64) report {
	if i := slices.IndexFunc(h.reports, func(r report) bool { return r.id == id }); i >= 0 {
		return h.reports[i]
	}
	return report{}
}

// appendHeartbeat appends a message of about size bytes at most. c.mu is held.
func (c *Cluster) appendHeartbeat(dst []byte, size int) []byte {
	services := uint64(1) << serviceDirect
	for service := range c.services {
		services |= 1 << service
	}
	c.beat++
	f := c.beginMessage(dst, messageHeartbeat).number(c.beat).number(uint64(time.Since(c.started))).number(c.serial).
		flag(c.phase >= phaseServing).flag(c.draining).number(services).number(uint64(c.server.Clients())).text(c.name)
	blocks := c.hub.IDs.Blocks()
	f = varint.Append(f.number(uint64(len(blocks))), blocks...)

	var reports []report
	for _, n := range c.alive {
		reports = append(reports, report{n.id, n.instance, stateAlive, n.last.serial})
	}
	reports = c.departed.appendReports(reports)
	reports = reports[:min(len(reports), max(size-len(f), 0)/reportSize)]
	return f.number(uint64(len(reports))).reports(reports)
}

func readHeartbeat(r *varint.Reader) heartbeat {
	h := heartbeat{
		beat: r.Number(), uptime: time.Duration(r.Number()), serial: r.Number(), serving: r.Flag(), draining: r.Flag(),
		services: r.Number(), clients: int(r.Number()), name: r.Text(),
	}
	for count := r.Number(); count > 0 && !r.Bad; count-- {
		h.blocks = append(h.blocks, r.Number())
	}
	h.reports = readReports(r, r.Number())
	return h
}

// clockDrift is how far two nodes' clocks may move apart between two heartbeats.
const clockDrift = time.Millisecond

// receiveHeartbeat opens a link if there is none. c.mu is held.
func (c *Cluster) receiveHeartbeat(from, instance uint64, r *varint.Reader) {
	beat := readHeartbeat(r)
	if r.Bad {
		return
	}
	n := c.nodeFor(from, instance)
	if n == nil || n.left || beat.beat <= n.last.beat {
		return
	}
	// A delayed heartbeat understates the gap, so the highest recent one counts.
	gap := beat.uptime - time.Since(c.started)
	n.clockGap = max(gap, n.clockGap-clockDrift)
	n.last, n.silent = beat, 0
	epoch := c.epoch + 1
	if c.phase < phaseServing {
		n.complete.Store(beat.serial) // this node has no subscribers yet, so none has missed anything
		epoch = 1                     // the lowest, so that the other node need not list its wants twice
	}
	if n.link == nil {
		n.clockGap = gap
		c.departed.remove(n)
		c.later(func() { c.log.Info("a node has joined", "node", from, "name", beat.name) })
		c.openLink(n, epoch)
	}
	c.weighReports(n, beat.reports)
}

// nodeFor returns the node that sent a heartbeat, or nil if its id is in use. c.mu is held.
func (c *Cluster) nodeFor(id, instance uint64) *node {
	n := c.nodes[id]
	switch {
	case id == c.id:
		if !c.duplicate {
			c.log.Error("another node has this node's id", "node", id)
		}
		c.duplicate = true
		return nil
	case n != nil && n.instance == instance:
		return n
	case n != nil && n.link != nil:
		return nil
	case n != nil:
		c.departed.remove(n)
	}
	n = &node{id: id, instance: instance, subject: c.subjects.node(id), source: c.hub.NewSource(c.resume)}
	c.nodes[id] = n
	return n
}
