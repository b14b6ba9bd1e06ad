package batchsend_test

import (
	"bytes"
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

func socketPair(t *testing.T) (near int32, far int) {
	t.Helper()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) })
	return int32(pair[0]), pair[1]
}

func eachSender(t *testing.T, test func(t *testing.T, send func([]batchsend.Send))) {
	t.Helper()
	for name, open := range map[string]func() (batchsend.Sender, error){"uring": batchsend.NewUring, "aio": batchsend.NewAIO} {
		t.Run(name, func(t *testing.T) {
			s, err := open()
			if err != nil {
				t.Fatal(err)
			}
			defer s.Close()
			test(t, func(batch []batchsend.Send) {
				if done, err := s.Send(batch); done != len(batch) || err != nil {
					t.Fatalf("%d of %d were done: %v", done, len(batch), err)
				}
			})
		})
	}
}

func TestEverySocketGetsItsOwnBytesAsTheRingsWrapAround(t *testing.T) {
	eachSender(t, func(t *testing.T, send func([]batchsend.Send)) {
		var near [batchsend.MaxBatch]int32
		var far [batchsend.MaxBatch]int
		for i := range near {
			near[i], far[i] = socketPair(t)
		}
		buf := make([]byte, 64)
		for round := range 60 {
			batch := make([]batchsend.Send, batchsend.MaxBatch-round*37%batchsend.MaxBatch)
			for i := range batch {
				batch[i] = batchsend.Send{FD: near[i], Data: fmt.Append(nil, round, i)}
			}
			send(batch)
			for i, s := range batch {
				if n, err := unix.Read(far[i], buf); err != nil || s.Err != nil || s.Sent != n || !bytes.Equal(buf[:n], s.Data) {
					t.Fatalf("sent %+v; read %d bytes, %v", s, n, err)
				}
			}
		}
	})
}

func TestAFullOrBrokenSocketDoesNotAffectTheRestOfItsBatch(t *testing.T) {
	eachSender(t, func(t *testing.T, send func([]batchsend.Send)) {
		full, _ := socketPair(t)
		broken, peer := socketPair(t)
		healthy, _ := socketPair(t)
		if err := unix.Shutdown(peer, unix.SHUT_RDWR); err != nil {
			t.Fatal(err)
		}
		large := make([]byte, 16<<20)
		batch := []batchsend.Send{{FD: full, Data: large}, {FD: full, Data: large}, {FD: broken, Data: large}, {FD: healthy, Data: large[:5]}}
		send(batch)
		if s := batch[0]; s.Sent == 0 || s.Sent == len(large) || s.Err != nil {
			t.Errorf("a socket that fills took %d bytes, %v", s.Sent, s.Err)
		}
		if s := batch[1]; s.Sent != 0 || s.Err != nil {
			t.Errorf("a full socket took %d bytes, %v", s.Sent, s.Err)
		}
		if s := batch[2]; s.Sent != 0 || s.Err == nil {
			t.Errorf("a broken socket took %d bytes, %v", s.Sent, s.Err)
		}
		if s := batch[3]; s.Sent != 5 || s.Err != nil {
			t.Errorf("a healthy socket took %d bytes, %v", s.Sent, s.Err)
		}
	})
}
