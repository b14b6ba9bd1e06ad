package store

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// The causes of a failed call, for use with [errors.Is].
var (
	// ErrFull means that a limit was reached or the disk is full. Nothing was written.
	ErrFull = errors.New("the store is full")
	// ErrUnavailable means that NATS did not answer in time. A write that fails so may still have been stored.
	ErrUnavailable = errors.New("the store is unavailable")
	// ErrConflict means that a compare-and-set lost to another write; but see [MayBeStored].
	ErrConflict = errors.New("another write came first")
	// ErrNotFound means that nothing is stored under the name.
	ErrNotFound = errors.New("not found")
	// ErrDamaged means that stored data is missing or unreadable.
	ErrDamaged = errors.New("the store is damaged")
	// ErrLocked means that another process uses the data directory.
	ErrLocked = errors.New("the data directory is in use by another process")
	// ErrNewerFormat means that a newer release wrote the data.
	ErrNewerFormat = errors.New("the data comes from a newer release")
)

// ErrClosing is for a write that comes after Close.
var ErrClosing = fmt.Errorf("%w: it is closing", ErrUnavailable)

// ErrRefused means that NATS turned a request down under its permissions or limits. Repeating it does not help.
var ErrRefused = fmt.Errorf("%w: NATS refuses the request", ErrUnavailable)

// JetStream's error codes that nats.go has no name for.
const (
	codeAccountFull     jetstream.ErrorCode = 10002
	CodeNoPeers         jetstream.ErrorCode = 10005
	codeNotLeader       jetstream.ErrorCode = 10009
	codeNoResources     jetstream.ErrorCode = 10023
	codeStorageFull     jetstream.ErrorCode = 10047
	codeSealed          jetstream.ErrorCode = 10109
	CodeNotClustered    jetstream.ErrorCode = 10074
	codeStreamOffline   jetstream.ErrorCode = 10118
	codeBatchIncomplete jetstream.ErrorCode = 10176
	codeBatchTooLarge   jetstream.ErrorCode = 10199
)

// Unanswered reports whether err is an ErrUnavailable that may pass: NATS gave no answer, as opposed to refusing.
func Unanswered(err error) bool { return errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrRefused) }

// MayBeStored reports whether a write that failed with err can have been stored all the same. That includes a
// conflict: a deposed leader may refuse a write that the true one stores, and its answer may come first.
func MayBeStored(err error) bool {
	return errors.Is(err, ErrConflict) || Unanswered(err)
}

// APICode returns the JetStream error code in err, or 0.
func APICode(err error) jetstream.ErrorCode {
	if api, ok := errors.AsType[*jetstream.APIError](err); ok {
		return api.ErrorCode
	}
	return 0
}

// Classify wraps an error from NATS in its cause. Other errors, and nil, pass unchanged.
func Classify(err error) error {
	var cause error
	switch api, fromAPI := errors.AsType[*jetstream.APIError](err); {
	case fromAPI:
		cause = causeOfAPI(api)
	case errors.Is(err, nats.ErrMaxPayload):
		cause = ErrRefused
	case isAny(err, context.DeadlineExceeded, nats.ErrTimeout, nats.ErrNoResponders, jetstream.ErrNoStreamResponse,
		nats.ErrConnectionClosed, nats.ErrConnectionDraining, nats.ErrConnectionReconnecting,
		nats.ErrDisconnected, nats.ErrReconnectBufExceeded, nats.ErrSlowConsumer):
		cause = ErrUnavailable
	}
	if cause == nil || errors.Is(err, cause) {
		return err
	}
	return fmt.Errorf("%w: %w", cause, err)
}

func isAny(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

func causeOfAPI(api *jetstream.APIError) error {
	switch api.ErrorCode {
	case jetstream.JSErrCodeStreamWrongLastSequence, jetstream.JSErrCodeStreamWrongLastSequenceConstant:
		return ErrConflict
	case jetstream.JSErrCodeMessageNotFound:
		return ErrNotFound
	case codeAccountFull, codeNoResources, codeStorageFull:
		return ErrFull
	case CodeNoPeers, codeNotLeader, codeStreamOffline, codeBatchIncomplete:
		return ErrUnavailable
	case jetstream.JSErrCodeStreamMessageExceedsMaximum, codeBatchTooLarge, codeSealed:
		return ErrRefused
	}
	// A failed write has one code whatever its cause, and only the text tells them apart.
	for _, text := range []string{syscall.ENOSPC.Error(), syscall.EDQUOT.Error(), "maximum bytes exceeded", "maximum messages"} {
		if strings.Contains(api.Description, text) {
			return ErrFull
		}
	}
	if api.Code == http.StatusServiceUnavailable || api.Code == http.StatusTooManyRequests {
		return ErrUnavailable
	}
	return nil
}

// Reason is the kind of an error that NATS has reported. It labels a metric.
type Reason string

// The reasons.
const (
	ReasonPermission    Reason = "permission"
	ReasonAuthorisation Reason = "authorisation"
	ReasonLimit         Reason = "limit"
	ReasonSlowConsumer  Reason = "slow_consumer"
	ReasonClosed        Reason = "closed"
	ReasonOther         Reason = "other"
)

// Reasons lists them all.
var Reasons = []Reason{ReasonPermission, ReasonAuthorisation, ReasonLimit, ReasonSlowConsumer, ReasonClosed, ReasonOther}

func reasonOf(err error) Reason {
	switch {
	case errors.Is(err, nats.ErrPermissionViolation):
		return ReasonPermission
	case isAny(err, nats.ErrAuthorization, nats.ErrAuthExpired, nats.ErrAuthRevoked, nats.ErrAccountAuthExpired):
		return ReasonAuthorisation
	case isAny(err, nats.ErrMaxSubscriptionsExceeded, nats.ErrMaxConnectionsExceeded, nats.ErrMaxAccountConnectionsExceeded):
		return ReasonLimit
	case errors.Is(err, nats.ErrSlowConsumer):
		return ReasonSlowConsumer
	}
	return ReasonOther
}
