package history

import (
	"hash/maphash"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
)

var ownerSeed = maphash.MakeSeed()

// ownerOf returns the user that sent a stored publication.
func ownerOf(data []byte) stored.Owner {
	user := publication(0, "", 0, stored.Entry{Data: data}).Sender.User
	if user == "" {
		return 0
	}
	return stored.Owner(maphash.String(ownerSeed, user))
}

// charge counts a change on its user's account while it waits for the store. Every node has the whole history,
// so the share covers what the user has published on all of them.
func (h *History) charge(account *limit.Account, change *stored.Change) (cost int, err error) {
	log := h.log.Load()
	if account == nil || log == nil {
		return 0, nil
	}
	if err := account.Check(limit.HistoryWrites, 0, h.server.Limits.QueueBytes.Max); err != nil {
		return 0, err
	}
	cost = change.Cost()
	total := cost + account.Held(limit.HistoryWrites) + log.HeldBy(ownerOf(change.Data), change.Topic)
	if err := account.Check(limit.History, total, h.retention.MaxBytes); err != nil {
		return 0, err
	}
	account.Add(limit.HistoryWrites, cost)
	return cost, nil
}
