// Package batchsend writes to many non-blocking sockets in one system call.
//
// Every send finishes inside the call. Nothing is in flight between calls, so
// the caller may reuse its buffers at once.
package batchsend

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/socket"
)

// MaxBatch is the most sends that one call of Sender.Send takes.
const MaxBatch = 256

// Send is one write to one socket, and its result.
type Send struct {
	FD   int32
	Data []byte

	// Sent is less than len(Data) when the socket is full. That is no error.
	Sent int
	Err  error
}

// Sender is one of the kernel's ways to batch. It belongs to one goroutine.
type Sender interface {
	// Send fills in the results of batch[:done]. That is the whole batch unless
	// the Sender has failed; the caller must then close it and send the rest with One.
	Send(batch []Send) (done int, err error)
	Close()
}

// One writes to one socket. A full socket takes zero bytes, which is no error.
func One(fd int32, data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	return result(socket.Write(fd, data))
}

// result reports a full socket as a send of zero bytes.
func result(n int, err error) (int, error) {
	if socket.WouldBlock(err) || errors.Is(err, unix.ENOBUFS) {
		return 0, nil
	}
	return max(n, 0), err
}
