package main

import (
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
)

func TestFlagsWinOverVariablesOverTheFile(t *testing.T) {
	env := environment{
		"SIGNALBOX_CONFIG": configFile(t, "loops = 1\nmax-patterns = 1\nmax_handshakes = 1\nlisten = [':1', ':2']\ncompression = true\n"),
		"SIGNALBOX_LOOPS":  "2", "SIGNALBOX_MAX_PATTERNS": "2", "SIGNALBOX_MAX_HANDSHAKES": "",
		"SIGNALBOX_LISTEN": ":3,:4", "SIGNALBOX_COMPRESSION": "false",
		"SIGNALBOX_JWT_SECRET": "ours", "JWT_SECRET": "Icepeak's",
	}
	cfg := parsed[*serveCmd](t, env, "serve", "--loops", "3").config()
	if cfg.Loops != 3 || cfg.Limits.Patterns != 2 || cfg.Limits.Handshakes != 1 || cfg.Compression ||
		!slices.Equal(cfg.Listen, []string{":3", ":4"}) || cfg.Auth.Secret != "ours" {
		t.Errorf("got %+v", cfg)
	}
	if got := parsed[*serveCmd](t, env, "serve", "--config", configFile(t, "max-handshakes = 9")).cfg.Limits.Handshakes; got != 9 {
		t.Errorf("--config lost to its variable: got %d", got)
	}
}

func TestAKubernetesServiceLinkIsNotAPort(t *testing.T) {
	env := environment{"SIGNALBOX_PORT": "tcp://10.0.0.1:8080", "ICEPEAK_PORT": "tcp://10.0.0.2:3000"}
	if got := parsed[*serveCmd](t, env, "serve").config().Listen; len(got) != 1 {
		t.Errorf("listening on %v", got)
	}
}

func TestToolsTakeOnlyWhatTheyShareWithServe(t *testing.T) {
	env := environment{
		"SIGNALBOX_CONFIG": configFile(t, "jwt-secret = 's'\nadmin = 'off'"),
		"SIGNALBOX_ADMIN":  "true", "SIGNALBOX_TOKEN_SUBJECT": "ann",
	}
	if token := parsed[*tokenCmd](t, env, "token"); token.Secret != "s" || token.Admin || token.Subject != "ann" {
		t.Errorf("got %+v", token)
	}
}

func TestFilesSavedOnWindowsWork(t *testing.T) {
	const lines = "# für später\r\ndata-dir = 'C:\\daten'\r\nprotocols = [\r\n  \"signal\", # one\r\n  \"peers\",\r\n]\r\n"
	for name, e := range map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8, "UTF-8 with a mark": unicode.UTF8BOM, "Windows-1252": charmap.Windows1252,
		"UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		saved, err := e.NewEncoder().String(lines)
		if err != nil {
			t.Fatal(err)
		}
		cfg := parsed[*serveCmd](t, nil, "serve", "--config", configFile(t, saved)).config()
		if cfg.DataDir != `C:\daten` || !slices.Equal(cfg.Protocols, []string{"signal", "peers"}) {
			t.Errorf("%s: got %q and %q", name, cfg.DataDir, cfg.Protocols)
		}
	}
}

func TestAFaultIsNamedWithItsPlace(t *testing.T) {
	for content, want := range map[string]string{
		"\n\nlisen = ':1'":           `signalbox.toml:3: unknown key "lisen"; did you mean "listen"?`,
		"colour = 'red'":             `signalbox.toml:1: unknown key "colour"; the keys are`,
		"nats.url = 'x'":             `did you mean "nats-url"?`,
		"# a\n[nats]\nurl = 'x'":     `signalbox.toml:2: the file has no tables such as "nats"`,
		"\nloops = 'many'":           `signalbox.toml:2: loops: must be a whole number such as 1000, not "many"`,
		"loops = 0":                  "signalbox.toml:1: loops: must be more than 0",
		"loops = [1]":                "takes one value, not a list",
		"admin = false":              "takes a value, not true or false",
		"data-dir = {a = 1}":         "not a table",
		"jwt-secret = 1_000":         "jwt-secret: is text, so it needs quotes",
		"allow-origin = []":          "must not be empty",
		"loops = 1\nloops = 2":       "signalbox.toml:2: loops: is already set by ",
		"config = 'other.toml'":      "cannot name another",
		"\ndata-dir = \"C:\\data\"":  "signalbox.toml:2: not TOML",
		"admin =\u00a0'off'":         "signalbox.toml:1: not TOML: U+00A0",
		"loops = 1\nflush =":         "signalbox.toml:2: not TOML",
		"listen = [\n':1',\n":        "not TOML",
		"data-dir = 'f\xfcr'":        "signalbox.toml:1: data-dir: the value is not UTF-8",
		"l\x00o\x00o\x00p\x00s\x00":  "save it as UTF-8",
		strings.Repeat("#\n", 1<<20): "larger than 1MiB",
	} {
		// A flag that overrides a bad value does not hide it.
		wantText(t, refusal(nil, "serve", "--loops=1", "--config", configFile(t, content)), want)
	}
	wantText(t, refusal(nil, "serve", "--config", "absent.toml"), "--config absent.toml: no such file")
	wantText(t, refusal(nil, "serve", "--config="), "--config: must not be empty")
	wantText(t, refusal(environment{"SIGNALBOX_LOOPS": "x"}, "serve"), "SIGNALBOX_LOOPS: must be a whole number")
}

func TestTheDocumentedFileLoads(t *testing.T) {
	page, err := os.ReadFile("../../docs/operations/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	example := regexp.MustCompile("(?s)```toml\n(.*?)```").FindSubmatch(page)[1]
	if cfg := parsed[*serveCmd](t, nil, "serve", "--config", configFile(t, string(example))).config(); cfg.Limits.PendingBytes != 1<<20 {
		t.Errorf("got %+v", cfg)
	}
}

func FuzzAConfigFileIsLoadedOrRefusedWithALine(f *testing.F) {
	f.Add("loops = 2 # two\r\nlisten = [':1', \"seed=:2\"]\nmax-body-bytes = '1MiB'\ncompression = true")
	f.Add("[a.b]\nc = {d = 1979-05-27}\ne = \"\"\"\n")
	serve := settings.ServeNode(newParser(environment{}.resolver(), io.Discard).Model)
	placed := regexp.MustCompile(`^f:\d+: [^\n]+$`)
	f.Fuzz(func(t *testing.T, content string) {
		if _, err := settings.ParseConfig("f", []byte(content), serve); err != nil && !placed.MatchString(err.Error()) {
			t.Errorf("%q", err)
		}
	})
}
