package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"text/template"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/result"
	"github.com/signalbox-gateway/signalbox/loadtest/rig"
	"github.com/signalbox-gateway/signalbox/loadtest/seccomp"
)

// A server is one row of a table.
type server struct {
	name, title string
	variantOf   string // if set, the name in --servers that selects it
	// protocol is empty for a Signalbox that gets each workload's own protocols.
	protocol string
	flags    []string      // of a Signalbox
	loops    int           // of a Signalbox; 0 for its default
	delay    time.Duration // its --batch-delay
	ioUring  bool          // it runs without the seccomp filter
	blind    bool          // it relays a message without checking that it is JSON
	// connectCost is roughly what one connection takes, for the estimate of the comparison's length.
	connectCost time.Duration
	// prepare is nil for Signalbox.
	prepare preparer
	command []string // of a peer, once it is prepared
}

func (s *server) isPeer() bool { return s.prepare != nil }

// rivals reports whether peer does the work that s does in a column: it holds messages back for no longer, and it
// validates them where that is the point.
func (s *server) rivals(peer *server, col column) bool {
	return peer.isPeer() && peer.delay <= s.delay && (!peer.blind || col.trial != "large")
}

const usualConnectCost = 80 * time.Microsecond

func (o *options) allServers() []*server {
	delayed := ", " + result.Micros(float64(o.BatchDelay.Microseconds())) + " delay"
	return []*server{
		{name: "signalbox", title: "Signalbox"},
		{name: "signalbox-io-uring", title: "Signalbox with io_uring", ioUring: true},
		{name: "signalbox-write", title: "Signalbox, plain writes", flags: []string{"--flush", "write"}},
		{name: "signalbox-peers", title: "Signalbox, peers protocol", protocol: "peers"},
		{name: "signalbox-centrifuge", title: "Signalbox", protocol: "centrifuge"},
		{name: "signalbox-batch", title: "Signalbox" + delayed, variantOf: "signalbox", delay: o.BatchDelay},
		{name: "signalbox-one-loop", title: "Signalbox, one loop", variantOf: "signalbox", loops: 1},
		{name: "signalbox-loops", title: fmt.Sprintf("Signalbox, %d loops", o.Loops), variantOf: "signalbox", loops: o.Loops},
		{name: "baseline", title: "Signalbox, baseline"},
		{name: "bun", title: "Bun", protocol: "signal", prepare: script("bun.js", "bun")},
		{name: "uws", title: "uWebSockets.js", protocol: "signal", prepare: script("uws.js", "@trufflesuite/uws-js-unofficial")},
		{name: "y-webrtc", title: "y-webrtc", protocol: "signal", prepare: script("y-webrtc.js", "y-webrtc"), connectCost: 200 * time.Microsecond},
		{name: "nchan", title: "Nchan", protocol: "nchan", prepare: findNchan, blind: true},
		{name: "centrifuge", title: "centrifuge", protocol: "centrifuge", prepare: buildCentrifuge, connectCost: 250 * time.Microsecond},
		{
			name: "centrifuge-batch", title: "centrifuge" + delayed, protocol: "centrifuge", prepare: buildCentrifuge,
			variantOf: "centrifuge", delay: o.BatchDelay,
		},
	}
}

var anyURL = regexp.MustCompile(`(wss?://\S+)`)

// start starts the server of a job.
func (o *options) start(ctx context.Context, j job) (*rig.Server, error) {
	command, history := rig.Command{Args: slices.Clone(j.server.command), Announcement: anyURL}, "--history"
	switch admin := cmp.Or(j.admin, "off"); {
	case j.server.name == "nchan":
		return o.startNchan(ctx, j)
	case j.server.name == "baseline":
		command, history = rig.Gateway(o.Baseline, admin), "--history=bench-*"
	case !j.server.isPeer():
		command, history = rig.Gateway(o.Signalbox, admin, j.server.flags...).WithLoops(j.server.loops), "--history=bench-*"
	}
	if j.tls {
		command.Args = append(command.Args, "--tls-cert", o.certFile(), "--tls-key", o.keyFile())
	}
	if j.server.delay > 0 {
		command.Args = append(command.Args, "--batch-delay", j.server.delay.String())
	}
	if j.history {
		command.Args = append(command.Args, history)
	}
	return o.confine(command, j.server).Start(ctx)
}

// confine puts a server on its core, and under its seccomp filter.
func (o *options) confine(command rig.Command, s *server) rig.Command {
	if o.Pin {
		command.Args = append([]string{"taskset", "-c", strconv.Itoa(o.ServerCPU)}, command.Args...)
	}
	if !o.AllowIOUring && !s.ioUring {
		command.Refused = seccomp.IOUring
	}
	command.HasWorkers = s.isPeer()
	return command
}

var nginxReady = regexp.MustCompile(`(start worker process) \d+`)

// startNchan writes a configuration with a port that is free now, because nginx cannot pick one itself.
func (o *options) startNchan(ctx context.Context, j job) (*rig.Server, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	var descriptors syscall.Rlimit
	source, err := template.ParseFiles(filepath.Join(o.Dir, "peers", "nchan.conf"))
	if err := errors.Join(err, listener.Close(), syscall.Getrlimit(syscall.RLIMIT_NOFILE, &descriptors)); err != nil {
		return nil, err
	}
	settings := struct {
		Module, Address, Cert, Key string
		Connections                uint64
	}{Module: o.NchanModule, Address: listener.Addr().String(), Connections: min(descriptors.Cur, 20_000)}
	scheme := "ws"
	if j.tls {
		scheme, settings.Cert, settings.Key = "wss", o.certFile(), o.keyFile()
	}
	var config strings.Builder
	if err := source.Execute(&config, settings); err != nil {
		return nil, err
	}
	if err := os.WriteFile(o.nchanConfig(), []byte(config.String()), 0o600); err != nil {
		return nil, err
	}
	s, err := o.confine(rig.Command{Args: j.server.command, Announcement: nginxReady}, j.server).Start(ctx)
	if err == nil {
		s.Address = fmt.Sprintf("%s://%s/nchan", scheme, settings.Address)
	}
	return s, err
}

func (o *options) nchanConfig() string { return filepath.Join(o.scratch, "nchan.conf") }

func (o *options) certFile() string { return filepath.Join(o.scratch, "cert.pem") }

func (o *options) keyFile() string { return filepath.Join(o.scratch, "key.pem") }
