package loadtest_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/signalbox-gateway/signalbox/loadtest/internal/drive"
)

func TestAGeneratorThatOnlyListensKnowsWhatItShouldHaveHeard(t *testing.T) {
	t.Parallel()
	server := &signalServer{}
	together, apart := server.listen(t), (&signalServer{}).listen(t)
	for url, wantLost := range map[string]int64{together: 0, apart: 15} {
		arrived := make(chan struct{})
		plan := func(url string, sends bool, barrier func()) drive.Plan {
			return drive.Plan{
				Config: drive.Config{Workload: "single", URLs: []string{url}, Connections: 5, Timeout: time.Second},
				Shared: &drive.Shared{Name: fmt.Sprint(wantLost), Messages: 3, Sends: sends, Barrier: func() error { barrier(); return nil }},
			}
		}
		var sender sync.WaitGroup
		sender.Go(func() {
			if r, err := drive.Run(t.Context(), plan(together, true, func() { arrived <- struct{}{} })); err != nil || r.Err() != nil {
				t.Errorf("the sender: %+v, %v", r, err)
			}
		})
		r, err := drive.Run(t.Context(), plan(url, false, func() { <-arrived }))
		sender.Wait()
		if err != nil || r.Sent != 0 || r.Faults.Lost != wantLost || r.Delivered != 15-wantLost {
			t.Errorf("the listener: %+v, %v; want %d lost", r, err, wantLost)
		}
	}
}
