package textfile_test

import (
	"testing"

	"github.com/signalbox-gateway/signalbox/codec/textfile"
)

func TestToUTF8NeverSubstitutesACharacter(t *testing.T) {
	for data, want := range map[string]string{
		"":                         "",
		"\xff\xfe":                 "",
		"\ufeffé":                  "é",
		"caf\xe9":                  "caf\xe9",
		"\xff\xfe\xfd\xff":         "\ufffd",
		"\xfe\xff\xd8\x3d\xde\x00": "😀",
	} {
		if got, err := textfile.ToUTF8([]byte(data)); err != nil || string(got) != want {
			t.Errorf("%q: got %q, %v", data, got, err)
		}
	}
	for _, data := range []string{"\xff\xfea", "\xff\xfe\x00\xd8a\x00", "\xfe\xff\xdc\x00", "\xff\xfe\xff\xfd\x00\xd8"} {
		if got, err := textfile.ToUTF8([]byte(data)); err == nil {
			t.Errorf("%q: got %q", data, got)
		}
	}
}

func TestToUTF8DoesNotCopyUTF8(t *testing.T) {
	data := []byte(`{"a":"é"}`)
	if n := testing.AllocsPerRun(10, func() { _, _ = textfile.ToUTF8(data) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
