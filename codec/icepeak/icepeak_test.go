package icepeak_test

import (
	"encoding/binary"
	"encoding/json"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/signalbox-gateway/signalbox/codec/icepeak"
)

func asUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

// asSaved returns text as editors and shells save it.
func asSaved(text string) map[string]string {
	return map[string]string{
		"plain":       text,
		"BOM":         "\ufeff" + text,
		"CRLF":        strings.ReplaceAll(text, "\n", "\r\n"),
		"blank lines": "\n" + text + "\n\n",
		"UTF-16 LE":   asUTF16("\ufeff"+text, binary.LittleEndian),
		"UTF-16 BE":   asUTF16("\ufeff"+text, binary.BigEndian),
	}
}

func wantCause(t *testing.T, input string, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) {
		t.Errorf("%.60q: got %v, want %q", input, err, cause)
	}
}

func TestURLSegmentsAreDecodedOneByOne(t *testing.T) {
	for path, want := range map[string][]string{
		"":               nil,
		"/":              nil,
		"/a/b%2Fc":       {"a", "b/c"},
		"/a/../b":        {"a", "..", "b"},
		"/a+b/%20/%252F": {"a+b", " ", "%2F"},
		"//a/":           {"", "a", ""},
		"/%C3%A9":        {"é"},
	} {
		if got, err := icepeak.SplitURLPath(path, 128); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: got %q, %v", path, got, err)
		}
	}
	for path, cause := range map[string]string{"/%zz": "%", "/%ff": "UTF-8", strings.Repeat("/a", 129): "too many keys"} {
		_, err := icepeak.SplitURLPath(path, 128)
		wantCause(t, path, err, cause)
	}
}

func TestValuesLoadAsPeopleSaveThem(t *testing.T) {
	const value = `{"é":"😀"}`
	for name, data := range asSaved(value + "\n") {
		if got, err := icepeak.ParseValue([]byte(data), 128); err != nil || string(got) != value {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for data, cause := range map[string]string{
		"":                                  "empty",
		"\ufeff\r\n":                        "empty",
		`{"a":1`:                            "unexpected end",
		"\"caf\xe9\"":                       "UTF-8",
		asUTF16(value, binary.LittleEndian): "UTF-16",
		"\xff\xfe1\x002":                    "middle of a character",
		"\xff\xfe\"\x00\x00\xd8\"\x00":      "surrogate",
		"\xff\xfe\x00\x001\x00\x00\x00":     "UTF-32",
		"SQLite format 3\x00":               "sqlite3 icepeak.db",
	} {
		_, err := icepeak.ParseValue([]byte(data), 128)
		wantCause(t, data, err, cause)
	}
}

const (
	putLine    = `{"op":"put","path":["é"],"value":null}` + "\n"
	deleteLine = `{"op":"delete","path":[]}` + "\n"
)

func TestJournalsLoadAsPeopleSaveThem(t *testing.T) {
	want := []icepeak.Change{{Path: []string{"é"}, Value: []byte("null")}, {Path: []string{}}}
	for name, data := range asSaved(putLine + strings.TrimSpace(deleteLine)) {
		if got, torn, err := icepeak.ParseJournal([]byte(data)); err != nil || torn || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %q, %v, %v", name, got, torn, err)
		}
	}
}

func TestOnlyAJournalsLastLineMayBeTorn(t *testing.T) {
	for cut := 1; cut < len(putLine)-1; cut++ {
		for _, tail := range []string{"", "\n", "\x00\x00"} {
			got, torn, err := icepeak.ParseJournal([]byte(deleteLine + putLine[:cut] + tail))
			if err != nil || !torn || len(got) != 1 {
				t.Errorf("cut at %d, then %q: got %q, %v, %v", cut, tail, got, torn, err)
			}
		}
	}
	for data, cause := range map[string]string{
		putLine[:9] + "\n" + putLine:                          "line 1: invalid JSON",
		putLine + `{"op":"move","path":[]}`:                   `line 2: "op"`,
		`{"op":"put","path":[]}`:                              `"value"`,
		`{"op":"delete","path":"a"}`:                          `"path"`,
		"{\"op\":\"delete\",\"path\":[\"caf\xe9\"]}":          "UTF-8",
		strings.ReplaceAll(putLine+deleteLine, "\n", "\r"):    "line 1",
		asUTF16(strings.TrimSpace(putLine), binary.BigEndian): "UTF-16",
	} {
		_, _, err := icepeak.ParseJournal([]byte(data))
		wantCause(t, data, err, cause)
	}
}

func FuzzParseRequest(f *testing.F) {
	f.Add([]byte(`{"type":"subscribe","paths":["a/b","\n"],"token":"x"}`))
	f.Add([]byte(`{"\u0074ype":"unsubscribe","paths":5}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		request, err := icepeak.ParseRequest(message, false, 128)
		if request.Close != 0 {
			return
		}
		reply := icepeak.Unauthorised(request.Paths, [][]string{request.Paths})
		if err != nil {
			reply, request.Paths = icepeak.Malformed(request.Type, err), nil
		}
		var echoed struct{ Paths []string }
		if err := json.Unmarshal(reply, &echoed); err != nil || !slices.Equal(echoed.Paths, request.Paths) {
			t.Fatalf("reply %s to paths %q: %v", reply, request.Paths, err)
		}
	})
}

func FuzzSplitURLPath(f *testing.F) {
	f.Add("a/b", "..")
	f.Fuzz(func(t *testing.T, first, second string) {
		keys, err := icepeak.SplitURLPath("/"+url.PathEscape(first)+"/"+url.PathEscape(second), 128)
		if valid := utf8.ValidString(first) && utf8.ValidString(second); valid != (err == nil) ||
			valid && !slices.Equal(keys, []string{first, second}) {
			t.Fatalf("got %q, %v", keys, err)
		}
	})
}

func FuzzFiles(f *testing.F) {
	for _, data := range asSaved(putLine + deleteLine + putLine[:20]) {
		f.Add([]byte(data))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		changes, _, _ := icepeak.ParseJournal(data)
		if value, err := icepeak.ParseValue(data, 128); err == nil {
			changes = append(changes, icepeak.Change{Value: value})
		}
		for _, change := range changes {
			if change.Value != nil && (!json.Valid(change.Value) || !utf8.Valid(change.Value)) {
				t.Fatalf("accepted %q", change.Value)
			}
		}
	})
}
