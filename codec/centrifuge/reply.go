package centrifuge

import (
	"github.com/signalbox-gateway/signalbox/codec/identity"
	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
)

// AppendError appends the reply to a command that failed.
func AppendError(dst []byte, id uint32, e *Error) []byte {
	dst = appendNumber(beginReply(dst, id, "error"), `"code":`, uint64(e.Code))
	dst = jsonscan.AppendString(append(dst, `,"message":`...), e.Message)
	return endReply(appendFlag(append(dst, ','), "temporary", e.Temporary))
}

// AppendEmptyReply appends the reply to a Publish or an Unsubscribe.
func AppendEmptyReply(dst []byte, id uint32, method Method) []byte {
	return endReply(beginReply(dst, id, method))
}

// ConnectResult is the reply to Connect.
type ConnectResult struct {
	Client uint64
	// TTL is the seconds after which the client is to renew its token, or 0 for never.
	TTL uint32
	// Ping is the seconds between the server's pings, which the client must answer, or 0 for none.
	Ping uint32
}

// AppendConnectReply appends the reply to Connect.
func AppendConnectReply(dst []byte, id uint32, r ConnectResult) []byte {
	dst = appendQuotedNumber(append(beginReply(dst, id, Connect), `"client":`...), r.Client)
	if r.Ping > 0 {
		dst = append(appendNumber(dst, `,"ping":`, uint64(r.Ping)), `,"pong":true`...)
	}
	return endReply(appendTTL(append(dst, ','), r.TTL))
}

// AppendRefreshReply appends the reply to Refresh or SubRefresh; see ConnectResult.TTL.
func AppendRefreshReply(dst []byte, id uint32, method Method, ttl uint32) []byte {
	return endReply(appendTTL(beginReply(dst, id, method), ttl))
}

// SubscribeResult is the reply to Subscribe.
type SubscribeResult struct {
	// TTL is as in ConnectResult, for the subscription's own token.
	TTL uint32
	// Position is nil for a channel without history. Otherwise Publications, and
	// then the pushes, follow it.
	Position *Position
	// WasRecovering says that the client named a position, and Recovered that it
	// misses nothing since.
	WasRecovering, Recovered bool
	Publications             []Publication
}

// AppendSubscribeReply appends the reply to Subscribe.
func AppendSubscribeReply(dst []byte, id uint32, r SubscribeResult) []byte {
	dst = appendTTL(beginReply(dst, id, Subscribe), r.TTL)
	if r.Position != nil {
		dst = appendPosition(append(dst, `"recoverable":true,"positioned":true,`...), *r.Position)
	}
	dst = appendFlag(appendFlag(dst, "was_recovering", r.WasRecovering), "recovered", r.Recovered)
	return endReply(appendPublications(dst, r.Publications))
}

// AppendHistoryReply appends the reply to History. head is the channel's newest position.
func AppendHistoryReply(dst []byte, id uint32, head Position, publications []Publication) []byte {
	return endReply(appendPublications(appendPosition(beginReply(dst, id, History), head), publications))
}

// AppendPresenceReply appends the reply to Presence.
func AppendPresenceReply(dst []byte, id uint32, members []identity.Client) []byte {
	dst = append(beginReply(dst, id, Presence), `"presence":{`...)
	for _, who := range members {
		dst = append(who.AppendJSON(append(appendQuotedNumber(dst, who.ID), ':')), ',')
	}
	return endReply(appendClosing(dst, '}'))
}

// AppendPresenceStatsReply appends the reply to PresenceStats.
func AppendPresenceStatsReply(dst []byte, id uint32, clients, users int) []byte {
	dst = appendNumber(beginReply(dst, id, PresenceStats), `"num_clients":`, uint64(clients))
	return endReply(appendNumber(dst, `,"num_users":`, uint64(users)))
}

// The helpers below put a comma after each member, and appendClosing removes the last.

func beginReply(dst []byte, id uint32, result Method) []byte {
	return append(append(append(appendNumber(dst, `{"id":`, uint64(id)), `,"`...), result...), `":{`...)
}

func endReply(dst []byte) []byte { return append(appendClosing(dst, '}'), '}') }

func appendClosing(dst []byte, bracket byte) []byte {
	if last := len(dst) - 1; dst[last] == ',' {
		dst = dst[:last]
	}
	return append(dst, bracket)
}

func appendFlag(dst []byte, key string, set bool) []byte {
	if !set {
		return dst
	}
	return append(append(append(dst, '"'), key...), `":true,`...)
}

func appendTTL(dst []byte, ttl uint32) []byte {
	if ttl == 0 {
		return dst
	}
	return append(appendNumber(dst, `"expires":true,"ttl":`, uint64(ttl)), ',')
}

func appendPosition(dst []byte, p Position) []byte {
	dst = jsonscan.AppendString(append(dst, `"epoch":`...), p.Epoch)
	return append(appendNumber(dst, `,"offset":`, p.Offset), ',')
}

func appendPublications(dst []byte, publications []Publication) []byte {
	if len(publications) == 0 {
		return dst
	}
	dst = append(dst, `"publications":[`...)
	for _, p := range publications {
		dst = append(appendPublication(dst, p), ',')
	}
	return append(appendClosing(dst, ']'), ',')
}
