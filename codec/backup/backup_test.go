package backup

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

// sampleLines is format version 1, which every later release must read.
const sampleLines = `{"format":"signalbox-backup","version":1,"created":"2030-01-02T03:04:05Z"}
{"lastNode":7}
{"document":{"big":12345678901234567890,"é":"<🚦>"}}
{"subscriber":{"id":"s","owner":"ann","topics":["a","<b>"]}}
{"message":{"queue":"q\n","nonce":0,"body":{"nonce": 0}}}
{"message":{"queue":"q\n","nonce":1,"body":{}}}
`

func sealed(lines string) string {
	return fmt.Sprintf("%s{\"sha256\":\"%x\"}\n", lines, sha256.Sum256([]byte(lines)))
}

func readAll(file string) (records []Record, summary Summary, err error) {
	summary, err = Read(strings.NewReader(file), func(r Record) error { records = append(records, r); return nil })
	return records, summary, err
}

func writeAll(t *testing.T, records []Record) (string, Summary) {
	t.Helper()
	var file bytes.Buffer
	w, err := NewWriter(&file, 1, time.Date(2030, 1, 2, 3, 4, 5, 6, time.UTC))
	for _, r := range records {
		switch {
		case err != nil:
		case r.LastNode != nil:
			err = w.LastNode(*r.LastNode)
		case r.Subscriber != nil:
			err = w.Subscriber(*r.Subscriber)
		case r.Message != nil:
			err = w.Message(*r.Message)
		default:
			err = w.Document(bytes.NewReader(r.Document))
		}
	}
	summary, closeErr := w.Close()
	if err := errors.Join(err, closeErr); err != nil {
		t.Fatal(err)
	}
	return file.String(), summary
}

func TestVersionOneIsReadAndWrittenByteForByte(t *testing.T) {
	records, summary, err := readAll(sealed(sampleLines))
	if want := (Summary{Document: true, Subscribers: 1, Queues: 1, Messages: 2, Checksum: summary.Checksum}); err != nil || summary != want {
		t.Fatalf("%+v, %v", summary, err)
	}
	if file, written := writeAll(t, records); file != sealed(sampleLines) || written != summary {
		t.Errorf("wrote %+v:\n%s", written, file)
	}
}

func TestAFileSavedAnotherWayReadsTheSame(t *testing.T) {
	file := sealed(sampleLines)
	want, _, _ := readAll(file)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(file)
	for name, variant := range map[string]string{
		"byte-order mark": "\ufeff" + file,
		"UTF-16":          utf16,
		"CRLF":            strings.ReplaceAll(file, "\n", "\r\n"),
		"blank lines":     strings.ReplaceAll(file, "\n", " \n\n"),
		"no last newline": strings.TrimSpace(file),
	} {
		if got, _, err := readAll(variant); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestEveryCutAndEveryFlippedBitIsRefused(t *testing.T) {
	file := strings.TrimSpace(sealed(sampleLines))
	for i := range len(file) {
		want := ErrCut
		if i < strings.IndexByte(file, '\n') {
			want = ErrNotBackup
		}
		if _, _, err := readAll(file[:i]); !errors.Is(err, want) {
			t.Errorf("cut at %d: %v", i, err)
		}
		flipped := []byte(file)
		flipped[i] ^= 1
		if _, _, err := readAll(string(flipped)); err == nil {
			t.Errorf("byte %d flipped: accepted", i)
		}
	}
}

func TestBadFilesAreRefusedByCause(t *testing.T) {
	for want, file := range map[string]string{
		"the file is empty":                   "",
		"compressed with gzip":                "\x1f\x8b\x08",
		"not a header":                        strings.Repeat("x", 1<<20),
		"format version 3":                    `{"format":"signalbox-backup","version":3,"created":[]}`,
		"line 7: a queue has nonce 3 where 2": sealed(sampleLines + `{"message":{"queue":"q\n","nonce":3,"body":{}}}` + "\n"),
		"not a JSON object":                   sealed(sampleLines + `{"message":{"queue":"r","nonce":0}}` + "\n"),
		"a second document":                   sealed(sampleLines + `{"document":null}` + "\n"),
		"exactly one of":                      sealed(sampleLines + `{"other":1}` + "\n"),
		"out of range":                        sealed(sampleLines + `{"lastNode":18446744073709551615}` + "\n"),
		"checksum does not match":             strings.Replace(sealed(sampleLines), "{\"lastNode\":7}\n", "", 1),
		"more after the checksum":             sealed(sampleLines) + sealed(sampleLines),
	} {
		if _, _, err := readAll(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The target seals its input, or the checksum would hide everything behind it.
func FuzzWhatIsReadCanBeWrittenAgain(f *testing.F) {
	f.Add(sampleLines)
	f.Fuzz(func(t *testing.T, lines string) {
		records, summary, err := readAll(sealed(lines))
		if err != nil {
			return
		}
		file, _ := writeAll(t, records)
		again, second, err := readAll(file)
		second.Checksum = summary.Checksum
		if err != nil || second != summary || len(again) != len(records) {
			t.Fatalf("read %+v, then %+v, %v", summary, second, err)
		}
		if third, _ := writeAll(t, again); third != file {
			t.Fatalf("wrote %q, then %q", file, third)
		}
	})
}
