// Package centrifuge is the JSON form of the Centrifuge client protocol, whose
// schema is client.proto in github.com/centrifugal/protocol.
//
// A client sends commands, and the server sends replies and pushes. Each is a
// JSON object on one line, and a WebSocket message holds one line or several.
package centrifuge

// ErrorCode says why a command failed. The connection stays open.
type ErrorCode uint16

// The error codes. SDKs retry after a temporary error, and with a new token
// after TokenExpired. They give up on the command after any other.
const (
	Internal              ErrorCode = 100
	PermissionDenied      ErrorCode = 103
	MethodNotFound        ErrorCode = 104
	AlreadySubscribed     ErrorCode = 105
	LimitExceeded         ErrorCode = 106
	BadRequest            ErrorCode = 107
	NotAvailable          ErrorCode = 108
	TokenExpired          ErrorCode = 109
	TooManyRequests       ErrorCode = 111
	UnrecoverablePosition ErrorCode = 112
)

// Error is the failure of a command.
type Error struct {
	Code    ErrorCode
	Message string
	// Temporary says that the same command may succeed later.
	Temporary bool
}

func (e *Error) Error() string { return e.Message }

// UnsubscribeCode says why the server ended a subscription.
type UnsubscribeCode uint16

// The unsubscribe codes. SDKs subscribe again after those from 2500 up.
const (
	UnsubscribeByServer          UnsubscribeCode = 2000
	UnsubscribeInsufficientState UnsubscribeCode = 2500
	UnsubscribeExpired           UnsubscribeCode = 2501
)

// The WebSocket close codes after which SDKs reconnect.
const (
	CloseShutdown          = 3001
	CloseServerError       = 3004
	CloseExpired           = 3005
	CloseSlow              = 3008
	CloseInsufficientState = 3010
	CloseNoPong            = 3012
	CloseTooManyRequests   = 3013
)

// The WebSocket close codes after which SDKs stay disconnected.
const (
	CloseInvalidToken          = 3500
	CloseBadRequest            = 3501
	CloseForced                = 3503
	CloseInappropriateProtocol = 3506
	CloseNotAvailable          = 3508
)
