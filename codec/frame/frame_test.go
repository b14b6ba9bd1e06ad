package frame

import (
	"bytes"
	"compress/flate"
	"errors"
	"io"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/gobwas/ws"
)

func FuzzParseAgreesWithAStreamReader(f *testing.F) {
	f.Add([]byte("\x81\x85mask"), false, false)
	f.Add([]byte("\xc2\xfe\x01\x00mask"), false, true)
	f.Add([]byte("\x00\xff\x00\x00\x00\x01\x00\x00\x00\x00mask"), true, true)
	f.Fuzz(func(t *testing.T, data []byte, fragmented, deflate bool) {
		h, err := Parse(data, fragmented, deflate)
		if err != nil {
			return
		}
		stream := bytes.NewReader(data)
		want, err := ws.ReadHeader(stream)
		if h.Size == 0 {
			if err == nil {
				t.Fatal("a whole header was taken for a part")
			}
			return
		}
		if err != nil || h.Header != want || h.Size != len(data)-stream.Len() {
			t.Fatalf("got %+v, want %+v, %v", h, want, err)
		}
		starts := h.OpCode == ws.OpText || h.OpCode == ws.OpBinary
		if !h.Masked || h.Rsv != 0 && (!deflate || !starts || !h.Compressed()) || starts && fragmented {
			t.Fatalf("accepted %+v", h)
		}
		for end := range h.Size {
			if part, err := Parse(data[:end], fragmented, deflate); part.Size != 0 || err != nil {
				t.Fatalf("the first %d bytes give %+v, %v", end, part, err)
			}
		}
	})
}

func FuzzFramesAreReadBack(f *testing.F) {
	f.Add("", uint8(1))
	f.Add("é😀", uint8(200))
	f.Fuzz(func(t *testing.T, part string, times uint8) {
		payload := strings.Repeat(part, int(times))
		stream := bytes.NewBuffer(Quick.AppendFrame(nil, ws.OpBinary, []byte(payload)))
		h, err := ws.ReadHeader(stream)
		got := stream.Bytes()
		if err == nil && h.Rsv == rsvCompressed {
			got, err = standardInflate(got, len(payload))
		}
		if err != nil || string(got) != payload || !h.Fin || h.Length != int64(stream.Len()) {
			t.Fatalf("got %+v %q, %v", h, got, err)
		}
		if utf8.ValidString(payload) {
			closing := AppendClose(nil, ws.StatusPolicyViolation, payload)
			if _, err := ParseClose(closing[2:]); err != nil || len(closing) > 127 || !strings.HasPrefix(payload, string(closing[4:])) {
				t.Fatalf("the close frame is %q: %v", closing, err)
			}
		}
	})
}

func FuzzCutUndoesAppend(f *testing.F) {
	for _, size := range []uint32{0, 125, 126, 1<<16 - 1, 1 << 16} {
		f.Add(size)
	}
	f.Fuzz(func(t *testing.T, size uint32) {
		const reserved = 0x20 | ws.OpText
		want := bytes.Repeat([]byte{'x'}, int(size%(1<<17)))
		op, payload, rest := Cut(append(Append(nil, reserved, want), "rest"...))
		if op != reserved || !bytes.Equal(payload, want) || string(rest) != "rest" {
			t.Fatalf("got %#x, %d bytes and %.20q", op, len(payload), rest)
		}
	})
}

func FuzzBlocksCanBeReadAsTheyArrive(f *testing.F) {
	f.Add(":", uint8(1))
	f.Add("x", uint8(minDeflate-1))
	f.Add("é😀", uint8(200))
	f.Fuzz(func(t *testing.T, part string, times uint8) {
		text := strings.Repeat(part, int(times))
		var stream bytes.Buffer
		reader := flate.NewReader(&stream)
		for _, c := range []*Compressor{Quick, Thorough, Quick} {
			stream.Write(c.AppendBlocks(nil, []byte(text)))
			got := make([]byte, len(text))
			if _, err := io.ReadFull(reader, got); err != nil || string(got) != text {
				t.Fatalf("got %q, %v", got, err)
			}
		}
		if _, err := reader.Read(make([]byte, 1)); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Fatalf("after the blocks: %v", err)
		}
	})
}

func standardInflate(packed []byte, limit int) ([]byte, error) {
	in := strings.NewReader(string(packed) + flushMarker + finalBlock)
	var out []byte
	for range maxFinalBlocks {
		part, err := io.ReadAll(io.LimitReader(flate.NewReaderDict(in, out), int64(limit-len(out))+1))
		out = append(out, part...)
		if err != nil || len(out) > limit || in.Len() <= len(flushMarker+finalBlock) {
			return out, err
		}
	}
	return nil, errors.New("too many final blocks")
}

func FuzzInflateAgreesWithTheStandardLibrary(f *testing.F) {
	f.Add([]byte("\xf2\x48\xcd\xc9\xc9\x07\x00"), uint16(5)) // "Hello", from RFC 7692
	f.Add([]byte("\xf3\x48\xcd\xc9\xc9\x07\x00\x00"), uint16(4))
	f.Fuzz(func(t *testing.T, packed []byte, size uint16) {
		limit := int(size)
		got, err := Inflate(nil, packed, limit)
		switch want, wantErr := standardInflate(packed, limit); {
		case len(got) > limit+1:
			t.Fatalf("inflated to %d bytes", len(got))
		case wantErr != nil:
		case errors.Is(err, ErrTooLarge) != (len(want) > limit), len(want) <= limit && (err != nil || !bytes.Equal(got, want)):
			t.Fatalf("got %q, %v; want %q", got, err, want)
		}
	})
}
