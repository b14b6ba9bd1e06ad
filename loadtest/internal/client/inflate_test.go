package client

import (
	"bytes"
	"compress/gzip"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestAGzipStreamGivesAllThatWasFlushedHoweverItIsSplit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		g := newGzipStream()
		defer g.stop()
		var wire, sent, got bytes.Buffer
		z := gzip.NewWriter(&wire)
		for _, text := range rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 1, 50), 1, 4).Draw(t, "texts") {
			text = bytes.Repeat(text, rapid.IntRange(1, 1000).Draw(t, "repeats"))
			sent.Write(text)
			_, err := z.Write(text)
			err = errors.Join(err, z.Flush())
			for piece := range slices.Chunk(wire.Next(wire.Len()), rapid.IntRange(1, 300).Draw(t, "piece")) {
				err = errors.Join(err, g.write(piece, func(p []byte) { got.Write(p) }))
			}
			if err != nil || !bytes.Equal(got.Bytes(), sent.Bytes()) {
				t.Fatalf("got %d of %d bytes, %v", got.Len(), sent.Len(), err)
			}
		}
	})
}

func TestAStreamThatIsNotGzipIsAnError(t *testing.T) {
	g := newGzipStream()
	defer g.stop()
	if err := g.write([]byte("data: plain text\n\n"), func([]byte) {}); !errors.Is(err, gzip.ErrHeader) {
		t.Errorf("got %v", err)
	}
}
