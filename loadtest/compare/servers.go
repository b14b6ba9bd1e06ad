package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"text/template"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/rig"
)

// A server is one row of a table.
type server struct {
	name, title string
	// protocol is empty for a Signalbox that gets each workload's own protocols.
	protocol string
	ioUring  bool // it runs without the seccomp filter
	// connectCost is roughly what one connection takes, for the estimate of the comparison's length.
	connectCost time.Duration
	launch      func(*options, features) (launch, error)
	// prepare installs or finds a peer, and returns its version. It is nil for Signalbox.
	prepare preparer
}

func (s server) isPeer() bool { return s.prepare != nil }

// features are what a run needs of its server.
type features struct{ tls, history bool }

// A launch says how to start a server.
type launch struct {
	command      []string
	announcement *regexp.Regexp // matches the output of a server that is ready
	url          string         // empty if the announcement holds it
}

var anyURL = regexp.MustCompile(`(wss?://\S+)`)

const usualConnectCost = 80 * time.Microsecond

var servers = []server{
	{name: "signalbox", title: "Signalbox", launch: signalbox()},
	{name: "signalbox-io-uring", title: "Signalbox with io_uring", launch: signalbox(), ioUring: true},
	{name: "signalbox-write", title: "Signalbox, plain writes", launch: signalbox("--flush", "write")},
	{name: "signalbox-peers", title: "Signalbox, peers protocol", launch: signalbox(), protocol: "peers"},
	{name: "signalbox-centrifuge", title: "Signalbox", launch: signalbox(), protocol: "centrifuge"},
	{name: "baseline", title: "Signalbox, baseline", launch: func(o *options, f features) (launch, error) {
		return o.gateway(o.Baseline, f), nil
	}},
	{name: "bun", title: "Bun", protocol: "signal", launch: script("bun.js"), prepare: npmPackage("bun")},
	{name: "uws", title: "uWebSockets.js", protocol: "signal", launch: script("uws.js"), prepare: npmPackage("@trufflesuite/uws-js-unofficial")},
	{
		name: "y-webrtc", title: "y-webrtc", protocol: "signal", launch: script("y-webrtc.js"), prepare: npmPackage("y-webrtc"),
		connectCost: 200 * time.Microsecond,
	},
	{name: "nchan", title: "Nchan", protocol: "nchan", launch: launchNchan, prepare: findNchan},
	{
		name: "centrifuge", title: "centrifuge", protocol: "centrifuge", launch: launchCentrifuge, prepare: buildCentrifuge,
		connectCost: 250 * time.Microsecond,
	},
}

func signalbox(flags ...string) func(*options, features) (launch, error) {
	return func(o *options, f features) (launch, error) { return o.gateway(o.Signalbox, f, flags...), nil }
}

func (o *options) gateway(binary string, f features, flags ...string) launch {
	command := append(rig.Gateway(binary, flags...), o.tlsFlags(f)...)
	if f.history {
		command = append(command, "--history", "bench-*")
	}
	return launch{command: command, announcement: rig.SignalURL}
}

func (o *options) tlsFlags(f features) []string {
	if !f.tls {
		return nil
	}
	return []string{"--tls-cert", o.certFile(), "--tls-key", o.keyFile()}
}

func script(name string) func(*options, features) (launch, error) {
	return func(o *options, f features) (launch, error) {
		host := "node"
		if name == "bun.js" {
			host = filepath.Join(o.Dir, "node_modules", ".bin", "bun")
		}
		return launch{command: append([]string{host, filepath.Join(o.Dir, "peers", name)}, o.tlsFlags(f)...), announcement: anyURL}, nil
	}
}

func launchCentrifuge(o *options, f features) (launch, error) {
	command := append([]string{o.centrifugeBinary()}, o.tlsFlags(f)...)
	if f.history {
		command = append(command, "--history")
	}
	return launch{command: command, announcement: anyURL}, nil
}

var nginxReady = regexp.MustCompile(`(start worker process) \d+`)

// launchNchan writes a configuration with a port that is free now, because nginx cannot pick one itself.
func launchNchan(o *options, f features) (launch, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return launch{}, err
	}
	defer listener.Close()
	var descriptors syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &descriptors); err != nil {
		return launch{}, err
	}
	settings := struct {
		Module, Address, Cert, Key string
		Connections                uint64
	}{Module: o.NchanModule, Address: listener.Addr().String(), Connections: min(descriptors.Cur, 20_000)}
	scheme := "ws"
	if f.tls {
		scheme, settings.Cert, settings.Key = "wss", o.certFile(), o.keyFile()
	}
	source, err := template.ParseFiles(filepath.Join(o.Dir, "peers", "nchan.conf"))
	if err != nil {
		return launch{}, err
	}
	var config strings.Builder
	if err := source.Execute(&config, settings); err != nil {
		return launch{}, err
	}
	path := filepath.Join(o.scratch, "nchan.conf")
	return launch{
		command:      []string{nginx(), "-p", rig.TempDir, "-c", path, "-e", "stderr"},
		announcement: nginxReady, url: fmt.Sprintf("%s://%s/nchan", scheme, settings.Address),
	}, os.WriteFile(path, []byte(config.String()), 0o600)
}
