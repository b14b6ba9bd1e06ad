package centrifuge

import (
	"errors"
	"net/http"

	wire "github.com/signalbox-gateway/signalbox/codec/centrifuge"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/loop"
)

// The errors of commands that no other package has.
var (
	errNoRPC             = &wire.Error{Code: wire.NotAvailable, Message: "the server has no RPC"}
	errNoClientPing      = &wire.Error{Code: wire.NotAvailable, Message: "the server sends the pings"}
	errNoMaps            = &wire.Error{Code: wire.NotAvailable, Message: "the server has no map or shared poll channels"}
	errNoFilters         = &wire.Error{Code: wire.NotAvailable, Message: "the server has no publication filters"}
	errNoHistory         = &wire.Error{Code: wire.NotAvailable, Message: "the channel keeps no history (--history)"}
	errNoPresence        = &wire.Error{Code: wire.NotAvailable, Message: "the channel has no presence (--presence)"}
	errPattern           = &wire.Error{Code: wire.NotAvailable, Message: "a channel with * is a pattern, which can only be subscribed to"}
	errAlreadySubscribed = &wire.Error{Code: wire.AlreadySubscribed, Message: "already subscribed"}
	errNotSubscribed     = &wire.Error{Code: wire.PermissionDenied, Message: "not subscribed to the channel"}
	errSubscriptionEnded = &wire.Error{Code: wire.PermissionDenied, Message: "the subscription has ended", Temporary: true}
	errOtherSubject      = &wire.Error{Code: wire.PermissionDenied, Message: `the token's "sub" is not the connection's`}
)

// The reasons for closing that only this protocol has. After each, SDKs stay disconnected.
var (
	noProtobuf = loop.Reason{Code: wire.CloseInappropriateProtocol, Label: "protocol_error", Text: "the server speaks JSON, not Protobuf"}
	noSend     = loop.Reason{Code: wire.CloseNotAvailable, Label: "protocol_error", Text: "the server has no handler for send; use publish"}
)

// tryAgain is a reason after which SDKs reconnect.
func tryAgain(label, cause string) loop.Reason {
	return loop.Reason{Code: wire.CloseServerError, Label: label, Text: cause}
}

const connectFirst = "the first command must be connect"

func badRequest(cause string) loop.Reason {
	return loop.Reason{Code: wire.CloseBadRequest, Label: "protocol_error", Text: cause}
}

func invalidToken(cause error) loop.Reason {
	return loop.Reason{Code: wire.CloseInvalidToken, Label: "unauthorised", Text: cause.Error()}
}

// Translate implements loop.Translator. A reason without a code of the
// protocol's keeps its WebSocket code, and SDKs reconnect after all of those but 1009.
func (s *session) Translate(r loop.Reason) loop.Reason {
	switch limits := s.server.limits; r.Label {
	case loop.TokenExpired.Label:
		switch s.state {
		case opened: // the network may have stalled, and centrifuge-go fetches its token only after it has dialled
			return tryAgain("idle", "no connect command in time")
		case overtaken:
			return badRequest(connectFirst)
		case connecting:
			return tryAgain("idle", "the connect command did not succeed in time")
		case connected:
			r.Code = wire.CloseExpired
		}
	case loop.GoingAway.Label:
		r.Code = wire.CloseShutdown
	case loop.Panicked.Label:
		r.Code = wire.CloseServerError
	case loop.Resync.Label:
		r.Code = wire.CloseInsufficientState
	case loop.Removed.Label:
		r.Code = wire.CloseForced
	case "pong_timeout":
		r.Code = wire.CloseNoPong
	case limits.PendingBytes.Name, limits.TotalPendingBytes.Name:
		r.Code = wire.CloseSlow
	case limits.MessageRate.Name, limits.UserConnections.Name, "user_share":
		r.Code = wire.CloseTooManyRequests
	}
	return r
}

// wireError gives any error the code that tells SDKs whether to retry.
func (srv *Server) wireError(err error) *wire.Error {
	if known, ok := errors.AsType[*wire.Error](err); ok {
		return known
	}
	e := &wire.Error{Code: wire.BadRequest, Message: err.Error()}
	_, overLimit := errors.AsType[*limit.Limit](err)
	switch status := srv.hub.Status(err); {
	case errors.Is(err, hub.ErrNoHistory):
		return errNoHistory
	case errors.Is(err, hub.ErrNoWildcards):
		e.Code = wire.NotAvailable
	case errors.Is(err, hub.ErrUnrecoverable):
		e.Code = wire.UnrecoverablePosition
	case errors.Is(err, wire.ErrUnknownMethod):
		e.Code = wire.MethodNotFound
	case status == http.StatusTooManyRequests:
		e.Code, e.Temporary = wire.TooManyRequests, true
	case status >= http.StatusInternalServerError:
		e.Code, e.Temporary = wire.Internal, true
	case status == http.StatusForbidden:
		e.Code = wire.PermissionDenied
	case overLimit, status == http.StatusRequestEntityTooLarge:
		e.Code = wire.LimitExceeded
	}
	return e
}

func temporary(cause error) error {
	return &wire.Error{Code: wire.Internal, Message: cause.Error(), Temporary: true}
}
