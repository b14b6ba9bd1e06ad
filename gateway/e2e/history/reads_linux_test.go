package history

import (
	"testing"

	"github.com/prometheus/procfs"
)

// bytesRead returns what the node has read so far, from files and from sockets.
func (n node) bytesRead() int {
	process, err := procfs.NewProc(n.Cmd.Process.Pid)
	must(n.t, err)
	counts, err := process.IO()
	must(n.t, err)
	return int(counts.RChar)
}

func TestOldPublicationsAreReadAPageAtATimeAndDoNotStayInMemory(t *testing.T) {
	t.Parallel()
	const count, size = 150_000, 1000
	dir := t.TempDir()
	tr := traffic{prefix: "t", topics: 100, size: size, array: 1000, callers: 2}
	g := current(t).start(t, dir, keepAll...)
	g.send(tr, count)
	g.stop()
	g = current(t).start(t, dir, keepAll...)
	g.settle()

	before := g.bytesRead()
	const places = 20
	g.readOld(tr, count/2, places) // the other half may still be in the log
	if each := (g.bytesRead() - before) / places; each > 1<<20 {
		t.Errorf("a call for ten old publications reads %d bytes", each)
	}
	g.readOld(tr, count, 2000)
	if heap := g.Heap(); heap > count*size/2 {
		t.Errorf("%d MB of history leave a heap of %d MB", count*size/1000_000, heap/1000_000)
	}
}
