package icepeak

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// storeTimeout is how long a request waits for the store. It covers the election of a new JetStream leader.
const storeTimeout = 20 * time.Second

var errAbsent = errors.New("there is no value at this path")

// Screen refuses a PUT that the grant does not allow, before its body is read.
func (s *Server) Screen(in web.Incoming) (status int, err error) {
	_, status, err = s.allow(string(in.Path), in.Grant, (*auth.Grant).CanWrite)
	return status, err
}

// Request answers GET, PUT and DELETE.
func (s *Server) Request(x *web.Exchange) {
	if !x.Allow(http.MethodGet, http.MethodHead, http.MethodPut, http.MethodDelete) {
		return
	}
	allows, serve := (*auth.Grant).CanRead, s.get
	if method := x.Method(); method == http.MethodPut || method == http.MethodDelete {
		allows, serve = (*auth.Grant).CanWrite, s.write
	}
	keys, status, err := s.allow(x.Path, x.Grant, allows)
	if err == nil {
		ctx, cancel := context.WithTimeout(x.Context(), storeTimeout)
		defer cancel()
		status, err = serve(ctx, x, keys)
	}
	if err != nil {
		x.Error(status, s.nameLimit(err))
	}
}

// get, like write, either answers or returns an error and its status.
func (s *Server) get(ctx context.Context, x *web.Exchange, keys []string) (int, error) {
	if err := s.Document.Sync(ctx); err != nil {
		return http.StatusServiceUnavailable, err
	}
	// Not Document.Root, which can lag what subscribers have already been sent.
	latest := s.latest.Load()
	switch value := latest.root.Get(keys...); {
	case !value.Exists():
		return http.StatusNotFound, errAbsent
	case value.Size() <= pieceBytes:
		x.JSON(http.StatusOK, value.Append(make([]byte, 0, value.Size())))
	default:
		x.JSON(http.StatusOK, nil)
		x.Response.SetBodyStream(s.download(latest, []tree.Value{value}), value.Size())
	}
	return 0, nil
}

// writeParams is what Icepeak's clients send with a write. The older ones send auth, which Icepeak ignores too.
var writeParams = web.Params{Once: []string{"durable", "auth"}}

func (s *Server) write(ctx context.Context, x *web.Exchange, keys []string) (int, error) {
	err := x.CheckUnconditional()
	// DELETE /icepeak/users?id=3 would remove every user. If a back end decides who gets in, the query may be meant for that.
	if err == nil && !s.AsksBackEnd {
		err = x.CheckQuery(writeParams)
	}
	change := document.Change{Path: keys, Account: x.Account}
	if err == nil && x.Method() == http.MethodPut {
		change.Value, err = parseValue(x.Request.Body(), s.depth())
	}
	if err != nil {
		return http.StatusBadRequest, err
	}
	err = s.Document.Write(ctx, change)
	if over, ok := errors.AsType[*limit.Limit](err); ok && over.OfUser {
		return http.StatusTooManyRequests, err
	} else if err != nil {
		return http.StatusServiceUnavailable, err
	}
	x.Response.SetStatusCode(http.StatusAccepted)
	return 0, nil
}
