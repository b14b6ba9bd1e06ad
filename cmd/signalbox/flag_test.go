package main

import (
	"context"
	"io"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

// canBeOff is the times that zero turns off.
var canBeOff = map[string]bool{
	"sse-hold": true, "websocket-ping-interval": true, "websocket-pong-timeout": true, "first-subscription-deadline-timeout": true,
	"auth-cache": true, "jwt-leeway": true,
}

// configFlags returns the flag of each field of serve's Config, or nil, by the field's path.
func configFlags() (*serveCmd, map[string]*kong.Flag) {
	node := settings.ServeNode(newParser(environment{}.resolver(), io.Discard).Model)
	serve, flags := commandOf(node).(*serveCmd), map[string]*kong.Flag{}
	serve.cfg = gateway.DefaultConfig()
	var walk func(path string, v reflect.Value)
	walk = func(path string, v reflect.Value) {
		if v.Kind() == reflect.Struct {
			for field, value := range v.Fields() {
				walk(path+"."+field.Name, value)
			}
			return
		}
		flags[path] = nil
		for _, f := range node.Flags {
			if f.Target.Addr().Interface() == v.Addr().Interface() {
				flags[path] = f
			}
		}
	}
	walk("Config", reflect.ValueOf(&serve.cfg).Elem())
	delete(flags, "Config.Topics")       // the tables of the file
	delete(flags, "Config.ReloadTopics") // reads them again
	delete(flags, "Config.AuthFunc")     // for Go programs only
	delete(flags, "Config.Logger")       // made from the log flags
	return serve, flags
}

func TestEveryConfigFieldHasAFlag(t *testing.T) {
	_, flags := configFlags()
	for path, f := range flags {
		if f == nil {
			t.Errorf("%s has no flag; give it a flag tag and run make flags", path)
		}
	}
}

func TestTheGatewayCallsEachNumberByItsFlag(t *testing.T) {
	serve, flags := configFlags()
	for path, f := range flags {
		if f == nil || !f.Target.CanInt() || canBeOff[f.Name] {
			continue
		}
		f.Target.SetInt(-1)
		if err := start(t, serve.cfg); err == nil || !strings.Contains(err.Error(), "--"+f.Name+" ") {
			t.Errorf("%s is set by --%s, but -1 there gives: %v", path, f.Name, err)
		}
		f.Target.SetZero()
	}
}

// start returns what keeps a gateway from becoming ready.
func start(t *testing.T, cfg gateway.Config) error {
	cfg.Listen, cfg.Admin, cfg.DataDir = []string{"127.0.0.1:0"}, "off", t.TempDir()
	g, err := gateway.New(cfg)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() {
		select {
		case <-g.Ready():
			cancel()
		case <-ctx.Done():
		}
	}()
	return g.Run(ctx)
}

func TestZeroNeverTurnsIntoADefault(t *testing.T) {
	_, flags := configFlags()
	for _, f := range flags {
		if f == nil || f.Target.IsZero() || canBeOff[f.Name] {
			continue
		}
		zero := ""
		if f.Target.CanInt() {
			zero = "0"
		}
		wantText(t, refusal(nil, "serve", "--"+f.Name+"="+zero), "--"+f.Name+": must ")
	}
	wantText(t, refusal(nil, "serve", "--max-connections=0"), "more than 0")
	wantText(t, refusal(nil, "serve", "--allow-origin="), "must not be empty")

	cfg := parsed[*serveCmd](t, nil, "serve", "--sse-hold=0", "--drain-delay=0", "--max-address-connections=0").config()
	if cfg.Polling.Hold >= 0 {
		t.Errorf("--sse-hold 0 gave %v, which is not off", cfg.Polling.Hold)
	}
}

func TestTheDefaultsInHelpCanBeTypedBack(t *testing.T) {
	_, flags := configFlags()
	args := []string{"serve"}
	for _, f := range flags {
		if f != nil && !f.Target.IsZero() && f.Name != "loops" {
			args = append(args, "--"+f.Name+"="+f.Default)
		}
	}
	got, want := parsed[*serveCmd](t, nil, args...).config(), gateway.DefaultConfig()
	want.Loops, want.Logger, got.Logger = 0, nil, nil
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestValuesTakeUnits(t *testing.T) {
	for word, want := range map[string]int{
		"65536": 65536, "1_000": 1000, "4MiB": 4 << 20, "4 mb": 4e6, "1.5KiB": 1536, "2GiB": 2 << 30, "1.1kB": 1100, "4.1MB": 4_100_000, "010": 10,
		"9B": 9, "3GB": 3e9, "1TB": 1e12, "1TiB": 1 << 40,
	} {
		if got := parsed[*serveCmd](t, nil, "serve", "--max-pending-bytes", word).cfg.Limits.PendingBytes; got != want {
			t.Errorf("%s is %d, want %d", word, got, want)
		}
	}
	for word, want := range map[string]time.Duration{
		"30": 30 * time.Second, "0.5": time.Second / 2, "1m30s": 90 * time.Second, "5 ms": 5 * time.Millisecond,
		"7d": 168 * time.Hour, "1d12h": 36 * time.Hour, "0.5d": 12 * time.Hour,
	} {
		if got := parsed[*serveCmd](t, nil, "serve", "--websocket-ping-interval", word).cfg.PingInterval; got != want {
			t.Errorf("%s is %v, want %v", word, got, want)
		}
	}
}

func TestListsRepeatAndSplit(t *testing.T) {
	got := parsed[*serveCmd](t, nil, "serve", "--proxy-protocol", "10.1.2.3/8, ::1", "--proxy-protocol=192.0.2.1").cfg.ProxyProtocol
	want := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("::1/128"), netip.MustParsePrefix("192.0.2.1/32")}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestABadValueIsRefusedByItsFlag(t *testing.T) {
	for args, want := range map[string]string{
		"--max-pending-bytes 4M":         `--max-pending-bytes: must be a size such as 65536, 64KiB or 4MB, not "4M"`,
		"--max-pending-bytes 1,5MB":      "must be a size",
		"--max-pending-bytes 1.5":        "must be a size",
		"--max-pending-bytes 1.000MB":    "must be a size",
		"--max-store-bytes 9999999TiB":   "must be a size",
		"--loops -1":                     `--loops: must be a whole number such as 1000, not "-1"`,
		"--loops":                        "--loops: needs a value",
		"--data-dir --compression":       "--data-dir: needs a value",
		"--drain-delay -1s":              "must be a time",
		"--drain-delay=":                 "must not be empty",
		"--drain-delay 9999999999999999": "must be a time",
		"--listen 8080":                  `--listen: must be HOST:PORT, :PORT for every interface, or unix:PATH, not "8080"`,
		"--listen seed=:70000":           "must be HOST:PORT",
		"--admin none":                   "must be HOST:PORT",
		"--protocols signal,,peers":      "empty item",
		"--proxy-protocol example.com":   "must be a network",
		"--compression=maybe":            "must be true or false",
		"--log-format xml":               "must be one of text, json",
		"--lisen :80":                    `did you mean "--listen"`,
		"--sqlite":                       "SELECT value FROM icepeak",
	} {
		wantText(t, refusal(nil, strings.Fields("serve "+args)...), want)
	}
}

func TestIcepeaksFlagsKeepTheirUnits(t *testing.T) {
	cfg := parsed[*serveCmd](t, environment{"ICEPEAK_PORT": "3000", "JWT_SECRET": "-s "}, "serve",
		"--metrics", "!4:9000", "--websocket-pong-timeout", "7", "--first-subscription-deadline-timeout", "250000").config()
	if want := []string{"127.0.0.1:8080", "icepeak=:3000", "metrics=0.0.0.0:9000"}; !slices.Equal(cfg.Listen, want) {
		t.Errorf("listening on %v, want %v", cfg.Listen, want)
	}
	if cfg.PongTimeout != 7*time.Second || cfg.Icepeak.FirstSubscriptionDeadline != 250*time.Millisecond || cfg.Auth.Secret != "-s " {
		t.Errorf("got %+v", cfg)
	}
}

func TestIcepeaksFlagsTakeEveryValueThatIcepeakTakes(t *testing.T) {
	for _, word := range []string{"0", "-1", "9000000000000000", "9223372036854775807"} {
		cfg := parsed[*serveCmd](t, nil, "serve", "--websocket-ping-interval", word, "--websocket-pong-timeout", word,
			"--first-subscription-deadline-timeout", word, "--sync-interval", word+"ms", "--queue-capacity", word).config()
		if cfg.PingInterval >= 0 || cfg.PongTimeout >= 0 || cfg.Icepeak.FirstSubscriptionDeadline != settings.Never {
			t.Errorf("%s gave %+v", word, cfg)
		}
		if err := start(t, cfg); err != nil {
			t.Errorf("%s: %v", word, err)
		}
	}
	parsed[*serveCmd](t, nil, "serve", "--config", configFile(t, "queue-capacity = 256\nsync-interval = '5s'"))
}

func TestAProtocolGoesByItsOtherNames(t *testing.T) {
	cfg := parsed[*serveCmd](t, nil, "serve", "--protocols", "packets,signalling", "--listen", "packets=:1,unix:/a=b").config()
	if !slices.Equal(cfg.Protocols, []string{"peers", "signal"}) || !slices.Equal(cfg.Listen, []string{"peers=:1", "unix:/a=b"}) {
		t.Errorf("got %v and %v", cfg.Protocols, cfg.Listen)
	}
}

func TestTheExamplesInHelpParse(t *testing.T) {
	examples := strings.Split(strings.ReplaceAll(new(serveCmd).Help(), "\\\n", ""), "signalbox ")[1:]
	for _, example := range examples {
		line, _, _ := strings.Cut(example, "\n")
		parsed[*serveCmd](t, nil, strings.Fields(line)...)
	}
	if len(examples) == 0 {
		t.Error("there is no example")
	}
}
