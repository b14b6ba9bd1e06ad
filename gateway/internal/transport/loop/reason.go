package loop

import (
	"cmp"
	"errors"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
)

// Reason is why the server closes a connection.
type Reason struct {
	Code  uint16 // for the close frame
	Label string // for metrics, so from a fixed set
	Text  string // for the client
}

// Reasons after which a client should reconnect.
var (
	GoingAway = Reason{1001, "shutdown", "the server is shutting down"}
	Panicked  = Reason{1011, "panic", "internal error"}
	Resync    = Reason{1012, "resync", "messages may have been missed; reconnect"}

	pongTimeout = Reason{1008, "pong_timeout", "no pong in time (--websocket-pong-timeout)"}
	tooSlow     = Reason{1008, "slow_input", "the message is taking too long to arrive"}
)

// ErrPanicked is Panicked as an error.
var ErrPanicked = errors.New(Panicked.Text)

// Reasons after which reconnecting as before will not help.
var (
	Normal       = Reason{1000, "server", ""}
	TokenExpired = Reason{1008, "token_expired", "the token has expired"}
)

// OverLimit is the reason for a connection that passed l, which it counts.
func OverLimit(l *limit.Limit) Reason { return Reason{1008, l.Name, l.Refuse().Error()} }

func protocolError(err error) Reason { return Reason{1002, "protocol_error", err.Error()} }
func badPayload(err error) Reason    { return Reason{1007, "bad_payload", err.Error()} }

func (e *Endpoint) tooBig() Reason {
	r := OverLimit(e.TooBig)
	r.Code = cmp.Or(e.TooBigCode, 1009)
	return r
}

// Labels of closes that the client is not told about.
const (
	closedByPeer   = "disconnected"
	closedAnswered = "answered"
	closedRefused  = "refused"
	closedIdle     = "idle"
	closedStalled  = "stalled"
	closedTLS      = "tls"
)
