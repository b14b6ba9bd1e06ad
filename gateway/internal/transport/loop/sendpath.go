package loop

import (
	"fmt"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

// The values of Options.Flush.
const (
	FlushAuto  = "auto"
	FlushUring = "uring"
	FlushAIO   = "aio"
	FlushWrite = "write"
)

// Flushes lists the values of Options.Flush.
var Flushes = []string{FlushAuto, FlushUring, FlushAIO, FlushWrite}

// sendPaths is the kernel's ways to batch, in the order that FlushAuto tries them.
var sendPaths = []struct {
	flush, name string
	open        func() (batchsend.Sender, error)
}{
	{FlushUring, "io_uring", batchsend.NewUring},
	{FlushAIO, "Linux AIO", batchsend.NewAIO},
}

// SendPath returns the value of --flush that the loops began with, which is
// never FlushAuto. It is set by Start.
func (s *Server) SendPath() string { return s.sendPath }

func (s *Server) chooseSendPath() error {
	for _, path := range sendPaths {
		if s.Flush != path.flush && s.Flush != FlushAuto {
			continue
		}
		err := s.openSenders(path.open)
		if err == nil {
			s.sendPath = path.flush
			return nil
		}
		if s.Flush != FlushAuto {
			return fmt.Errorf("--flush %s: %s is not available: %w", s.Flush, path.name, err)
		}
		s.Log.Info(path.name+" is not available", "cause", err)
	}
	s.sendPath = FlushWrite
	return nil
}

// openSenders gives a sender to every loop or to none.
func (s *Server) openSenders(open func() (batchsend.Sender, error)) (err error) {
	for _, l := range s.Loops {
		l.sender, err = open()
		if err != nil {
			s.closeSenders()
			return err
		}
	}
	return nil
}

// closeSenders closes them side by side, because closing an AIO context is slow.
func (s *Server) closeSenders() {
	var closing sync.WaitGroup
	for _, l := range s.Loops {
		if l.sender != nil {
			closing.Go(l.sender.Close)
			l.sender = nil
		}
	}
	closing.Wait()
}
