// Package relay forwards TCP connections on loopback, so that a test can break
// the network between two processes.
package relay

import (
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// heldReads bounds what one direction of a connection holds during a black hole.
const heldReads = 4096

// Relay forwards the connections to Addr. Its methods are safe for concurrent use.
type Relay struct {
	// Addr is the HOST:PORT to dial in place of the target.
	Addr string
	// Silence, if set, is the time.Duration after which the client of a silent target sees the end of its input.
	Silence atomic.Int64
	// Received counts the bytes that the target has sent to its clients.
	Received atomic.Int64

	target string
	work   sync.WaitGroup

	mu      sync.Mutex
	changed *sync.Cond
	state   state
	conns   map[*net.TCPConn]bool
	trigger string // see HoldFrom
	holding bool   // a client has sent it
}

type state int

const (
	healthy state = iota
	cut
	blackHole
	selective // see HoldFrom
)

// New forwards to target until the test ends.
func New(t testing.TB, target string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	r := &Relay{Addr: listener.Addr().String(), target: target, conns: map[*net.TCPConn]bool{}}
	r.changed = sync.NewCond(&r.mu)
	r.work.Go(func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			r.work.Go(func() { r.forward(front.(*net.TCPConn)) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		r.Cut()
		r.work.Wait()
	})
	return r
}

// Cut resets the open connections, and each new one until Heal.
func (r *Relay) Cut() { r.set(cut) }

// BlackHole holds all bytes, ends of input and new connections. Heal delivers them.
func (r *Relay) BlackHole() { r.set(blackHole) }

// HoldFrom holds what a client sends from the write that contains text on. Answers
// and other connections pass. Heal delivers what was held.
func (r *Relay) HoldFrom(text string) {
	r.mu.Lock()
	r.trigger, r.holding = text, false
	r.mu.Unlock()
	r.set(selective)
}

// Holding reports whether a client has sent HoldFrom's text.
func (r *Relay) Holding() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.holding
}

// Heal ends a Cut, a BlackHole or a HoldFrom.
func (r *Relay) Heal() { r.set(healthy) }

// Connections returns how many connections are being forwarded.
func (r *Relay) Connections() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.conns) / 2
}

func (r *Relay) set(s state) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state = s
	if s == cut {
		for conn := range r.conns {
			reset(conn)
		}
		clear(r.conns)
	}
	r.changed.Broadcast()
}

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0) // fails only if it is closed already
	_ = conn.Close()
}

// track registers conn for Cut, or resets it if the relay is cut.
func (r *Relay) track(conn *net.TCPConn) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.state == cut {
		reset(conn)
		return false
	}
	r.conns[conn] = true
	return true
}

func (r *Relay) release(conn *net.TCPConn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.conns, conn)
	_ = conn.Close()
}

// outwait blocks while the relay is a black hole, or while HoldFrom applies to what a client has sent.
func (r *Relay) outwait(data string, fromClient bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.state == blackHole || (r.state == selective && fromClient && strings.Contains(data, r.trigger)) {
		r.holding = r.holding || r.state == selective
		r.changed.Wait()
	}
}

func (r *Relay) forward(front *net.TCPConn) {
	defer r.release(front)
	if !r.track(front) {
		return
	}
	r.outwait("", false)
	dialled, err := net.Dial("tcp", r.target)
	if err != nil {
		reset(front)
		return
	}
	back := dialled.(*net.TCPConn)
	defer r.release(back)
	if !r.track(back) {
		return
	}
	var directions sync.WaitGroup
	directions.Go(func() { r.copy(back, front, true) })
	directions.Go(func() { r.copy(front, back, false) })
	directions.Wait()
}

// copy goes on reading during a black hole, because a reset from the source
// would discard what is still in the kernel.
func (r *Relay) copy(dst, src *net.TCPConn, fromClient bool) {
	held := make(chan string, heldReads)
	r.work.Go(func() {
		defer close(held)
		buffer := make([]byte, 32<<10)
		for {
			if silence := r.Silence.Load(); silence > 0 && !fromClient {
				_ = src.SetReadDeadline(time.Now().Add(time.Duration(silence)))
			}
			n, err := src.Read(buffer)
			if err != nil {
				return
			}
			if !fromClient {
				r.Received.Add(int64(n))
			}
			held <- string(buffer[:n])
		}
	})
	for data := range held {
		r.outwait(data, fromClient)
		if _, err := dst.Write([]byte(data)); err != nil {
			_ = src.CloseRead() // ends the reader; the other direction still delivers what it holds
		}
	}
	r.outwait("", false)
	_ = dst.CloseWrite()
}

// Group is several relays that fail together.
type Group []*Relay

// Cut cuts every relay.
func (g Group) Cut() { g.set(cut) }

// BlackHole makes every relay a black hole.
func (g Group) BlackHole() { g.set(blackHole) }

// HoldFrom calls HoldFrom on every relay.
func (g Group) HoldFrom(text string) {
	for _, r := range g {
		r.HoldFrom(text)
	}
}

// Holding reports whether any relay is holding.
func (g Group) Holding() bool { return slices.ContainsFunc(g, (*Relay).Holding) }

// Heal heals every relay.
func (g Group) Heal() { g.set(healthy) }

func (g Group) set(s state) {
	for _, r := range g {
		r.set(s)
	}
}
