package history

import (
	"bytes"
	"hash/maphash"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
)

var ownerSeed = maphash.MakeSeed()

// ownerOf returns the user that a stored publication's Info names.
func ownerOf(data []byte) stored.Owner {
	// A quote inside the user's name is escaped, so the first match is the member.
	user, _, _ := bytes.Cut(storedInfo(data), []byte(`,"client":`))
	if len(user) <= len(`{"user":""`) {
		return 0
	}
	return stored.Owner(maphash.Bytes(ownerSeed, user))
}

// charge counts a change on its user's account while it waits for the store. Every node has the whole history,
// so the share covers what the user has published on all of them.
func (h *History) charge(account *limit.Account, change *stored.Change) (release func(), err error) {
	log := h.log.Load()
	if log == nil {
		return nil, h.explain(errNotStarted)
	}
	if err := account.Check(limit.HistoryWrites, 0, h.server.Limits.QueueBytes.Max); err != nil {
		return nil, err
	}
	cost := change.Cost()
	total := cost + account.Held(limit.HistoryWrites) + log.HeldBy(ownerOf(change.Data), change.Topic)
	if err := account.Check(limit.History, total, h.retention.MaxBytes); err != nil {
		return nil, err
	}
	account.Add(limit.HistoryWrites, cost)
	return func() { account.Add(limit.HistoryWrites, -cost) }, nil
}

// storedInfo returns the Info of a publication in its stored form.
func storedInfo(data []byte) []byte { return publication(0, "", 0, stored.Entry{Data: data}).Info }
