package icepeak_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signalbox-gateway/signalbox/gateway"
	gt "github.com/signalbox-gateway/signalbox/gateway/internal/testkit/gatewaytest"
)

const absent = "(no such file)"

// dataFile writes a data file and its journal, and checks at the test's end that they are as they were.
func dataFile(t *testing.T, data, journal string) gt.Option {
	name := filepath.Join(t.TempDir(), "icepeak.json")
	for file, content := range map[string]string{name: data, name + ".journal": journal} {
		if content != absent {
			if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		t.Cleanup(func() {
			if now, err := os.ReadFile(file); (err != nil) != (content == absent) || err == nil && string(now) != content {
				t.Errorf("%s has changed", file)
			}
		})
	}
	return func(c *gateway.Config) { c.Icepeak.DataFile = name }
}

const journal = `{"op":"put","path":["b","c/d"],"value":2}` + "\r\n" + `{"op":"delete","path":["a"]}` + "\r\n"

func TestDataFilesLoadAsPeopleSaveThem(t *testing.T) {
	for name, c := range map[string]struct{ data, journal, want, notice string }{
		"BOM and CRLF":   {"\ufeff{\r\n \"a\": 1\r\n}\r\n", absent, `{"a":1}`, "loaded"},
		"UTF-16":         {"\xff\xfe\"\x00\xe9\x00\"\x00", "", `"é"`, "loaded"},
		"journal":        {`{"a":1,"z":3}`, "\ufeff" + journal, `{"b":{"c/d":2},"z":3}`, "loaded"},
		"torn journal":   {`{"a":1}`, journal + `{"op":"put","path":["b"],"value":12`, `{"b":{"c/d":2}}`, "breaks off"},
		"only a journal": {"", journal, `{"b":{"c/d":2}}`, "loaded"},
		"empty":          {"", absent, `{}`, "is empty"},
	} {
		t.Run(name, func(t *testing.T) {
			node := gt.Start(t, only, dataFile(t, c.data, c.journal))
			expectValue(t, node.Target, "", c.want)
			expectText(t, node.Logs(), c.notice)
		})
	}
}

func TestABadDataFileStopsTheStartAndStoresNothing(t *testing.T) {
	dir := t.TempDir()
	here := func(c *gateway.Config) { c.DataDir, c.Icepeak.MaxDocumentBytes = dir, 100 }
	for cause, c := range map[string]struct{ data, journal string }{
		"icepeak.json: invalid JSON at byte 6": {`{"a":1`, journal},
		"does not exist":                       {absent, journal},
		"UTF-8":                                {"\"caf\xe9\"", absent},
		"sqlite3":                              {"SQLite format 3\x00", absent},
		"icepeak.json.journal: line 1":         {`{}`, `{"op":"pu` + "\n" + journal},
		"limit of 100 bytes":                   {filler(101), absent},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), gt.Patience)
		err := gt.New(t, only, here, dataFile(t, c.data, c.journal)).Run(ctx)
		cancel()
		if err == nil {
			t.Fatalf("%q was accepted", c.data)
		}
		expectText(t, err.Error(), cause)
	}
	expectValue(t, gt.Start(t, only, here, dataFile(t, "1", absent)).Target, "", "1")
}

func TestADataFileNeverReplacesAStoredDocument(t *testing.T) {
	node := gt.Start(t, only, dataFile(t, `{"a":1}`, absent))
	remove(t, node.Target, "/a")
	node = node.Restart()
	expectValue(t, node.Target, "", `{}`)
	expectText(t, node.Logs(), "not loaded")
	if strings.Contains(node.Logs(), "level=WARN") {
		t.Errorf("a file that was loaded is warned of:\n%s", node.Logs())
	}
}

func TestADataFileThatEqualsTheDocumentCountsAsLoaded(t *testing.T) {
	node := gt.Start(t, only)
	node.Do("PUT", "/icepeak/a", "1")
	dataFile(t, `{ "a": 1 }`, absent)(&node.Config)
	node = node.Restart()
	node.Do("PUT", "/icepeak/a", "2")
	expectValue(t, node.Restart().Target, "", `{"a":2}`)
}
