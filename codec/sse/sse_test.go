package sse

import (
	"strings"
	"testing"
)

func FuzzDataStaysInsideItsEvent(f *testing.F) {
	f.Add("")
	f.Add(" a\r\n\nevent: x\r\rid: 1\n\r")
	lineEnds := strings.NewReplacer("\r\n", "\n", "\r", "\n")
	f.Fuzz(func(t *testing.T, data string) {
		stream := lineEnds.Replace(string(AppendEvent(AppendID(nil, 7), "message", []byte(data))))
		event, rest, ended := strings.Cut(stream, "\n\n")
		fields, named := strings.CutPrefix(event, "id: 7\nevent: message\n")
		if !ended || rest != "" || !named {
			t.Fatalf("%q is not one event", stream)
		}
		lines := strings.Split(fields, "\n")
		for i, line := range lines {
			var isData bool
			lines[i], isData = strings.CutPrefix(line, "data: ")
			if !isData {
				t.Fatalf("%q has another field", stream)
			}
		}
		if got := strings.Join(lines, "\n"); got != lineEnds.Replace(data) {
			t.Fatalf("a client reads %q", got)
		}
	})
}
