package loop

import (
	"fmt"
	"sync"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/batchsend"
)

// sendPaths is the kernel's ways to batch, in the order that --flush auto tries them.
var sendPaths = []struct {
	flush, name string
	open        func() (batchsend.Sender, error)
}{
	{"uring", "io_uring", batchsend.NewUring},
	{"aio", "Linux AIO", batchsend.NewAIO},
}

func (s *Server) chooseSendPath() error {
	for _, path := range sendPaths {
		if s.Flush != path.flush && s.Flush != "auto" {
			continue
		}
		err := s.openSenders(path.open)
		if err == nil {
			s.SendPath = path.flush
			return nil
		}
		if s.Flush != "auto" {
			return fmt.Errorf("--flush %s: %s is not available: %w", s.Flush, path.name, err)
		}
		s.Log.Info(path.name+" is not available", "cause", err)
	}
	s.SendPath = "write"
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
