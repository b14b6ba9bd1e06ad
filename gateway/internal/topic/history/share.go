package history

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
)

// OwnerOf returns the user that sent a stored publication.
func OwnerOf(data []byte) stored.Owner {
	return ownerNamed(new(segment).publication(stored.Entry{Data: data}).Sender.User)
}

func ownerNamed(user string) stored.Owner {
	if user == "" {
		return 0
	}
	sum := sha256.Sum256(bytesOf(user))
	return stored.Owner(binary.BigEndian.Uint64(sum[:]))
}

// charge counts a publication on its user's account while it waits for the store. The share of a pool covers what the
// user has published on all nodes.
func (h *History) charge(o *opened, account *limit.Account, topic []byte, pub *stored.Publication, pool rules.Pool) (cost int, err error) {
	if account == nil {
		return 0, nil
	}
	if err := account.Check(limit.HistoryWrites, 0, h.server.Limits.QueueBytes.Max); err != nil {
		return 0, err
	}
	cost = pub.Cost(topic)
	total := cost + account.Held(limit.HistoryWrites) + o.HeldBy(pub.Owner, pub.Retention.Pool, topic)
	if err := account.Check(limit.History, total, pool.MaxBytes); err != nil {
		return 0, err
	}
	account.Add(limit.HistoryWrites, cost)
	return cost, nil
}
