package wire

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestAIOTakesAWholeBatchAndReportsEachOutcome(t *testing.T) {
	b := newBatcher()
	defer b.close()
	var writes, reads []transfer
	for i := range batchSize {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) })
		if i > 0 { // the first socket stays empty
			writes = append(writes, transfer{conn: &Conn{fd: pair[0]}, data: make([]byte, i)})
		}
		reads = append(reads, transfer{conn: &Conn{fd: pair[1]}, data: make([]byte, batchSize)})
	}
	if left := len(b.run(opWrite, writes)) + len(b.run(opRead, reads)); left != 0 {
		t.Fatalf("%d transfers were left to single system calls", left)
	}
	for i, read := range reads {
		if read.n != i || (read.errno == unix.EAGAIN) != (i == 0) {
			t.Errorf("read %d got %d bytes, %v", i, read.n, read.errno)
		}
	}
}
