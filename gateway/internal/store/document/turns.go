package document

import (
	"context"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/log"
)

// turnTimeout is the longest that a node holds back for another that has asked for a turn.
const turnTimeout = 100 * time.Millisecond

// turns keeps the node that is nearest to the log's leader from winning every compare-and-set. A node that loses one
// tells the others how many it has lost in a row, and those that have lost fewer hold back until it has written.
type turns struct {
	hints *log.Hints
	node  string // this one's key
}

// request asks for a turn: it tells the other nodes how many races this node's entry has lost.
func (t turns) request(conflicts uint64) { t.hints.Send(t.node, conflicts) }

// finish withdraws the request of an entry that lost any race.
func (t turns) finish(conflicts uint64) {
	if conflicts > 0 {
		t.request(0)
	}
}

// wait returns when no other node has lost more races than the given number, or after turnTimeout.
func (t turns) wait(ctx context.Context, conflicts uint64) {
	deadline := time.Now().Add(turnTimeout)
	for t.hints.Highest(t.node) > conflicts && time.Now().Before(deadline) && ctx.Err() == nil {
		select {
		case <-t.hints.Changed:
		case <-ctx.Done():
		case <-time.After(time.Until(deadline)):
		}
	}
}
