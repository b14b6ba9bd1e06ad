package wire

import "golang.org/x/sys/unix"

// A transfer is one read or write on a non-blocking socket.
type transfer struct {
	conn *Conn
	data []byte // never empty, and on the heap, where its address cannot change

	// The outcome.
	n     int
	errno unix.Errno
}

// The directions of a transfer, numbered as Linux AIO does: IOCB_CMD_PREAD and IOCB_CMD_PWRITE.
const opRead, opWrite = 0, 1

// transfer carries out transfers, with a system call for each one that the batcher does not take.
func (b *batcher) transfer(op uint16, transfers []transfer) {
	call := recv
	if op == opWrite {
		call = send
	}
	rest := b.run(op, transfers)
	for i, t := range rest {
		rest[i].n, rest[i].errno = call(t.conn.fd, t.data)
	}
}
