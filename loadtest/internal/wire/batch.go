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

// readEach makes one system call for each read.
func readEach(reads []transfer) {
	for i := range reads {
		t := &reads[i]
		t.n, t.errno = recv(t.conn.fd, t.data)
	}
}

// writeEach makes one system call for each write.
func writeEach(writes []transfer) {
	for i := range writes {
		t := &writes[i]
		t.n, t.errno = send(t.conn.fd, t.data)
	}
}
