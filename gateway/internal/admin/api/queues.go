package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/queues"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// queueTimeout is how long a request about queues waits for the store.
const queueTimeout = time.Minute

var queueCursor = regexp.MustCompile(`^([A-Za-z0-9_-]{22})?$`)

type queuePage struct {
	Queues []queues.Summary `json:"queues"`
	Next   string           `json:"next,omitempty"`
}

// HandleQueues adds the routes that list and delete Seed's queues. deleted is called for each deletion.
func (s *Server) HandleQueues(all *queues.Queues, deleted func()) {
	s.Handle("/queues", s.only(func(x *web.Exchange) error { return listQueues(x, all) }, http.MethodGet))
	s.Handle("/queues/NAME", s.only(func(x *web.Exchange) error { return deleteQueue(x, all, deleted) }, http.MethodDelete))
}

func listQueues(x *web.Exchange, all *queues.Queues) error {
	size, err := pageSize(x)
	if err != nil {
		return err
	}
	after, _ := x.Query("after")
	if !queueCursor.MatchString(after) {
		return errCursor
	}
	ctx, cancel := context.WithTimeout(x.Context(), queueTimeout)
	defer cancel()
	summaries, next, err := all.List(ctx, after, size)
	if err != nil {
		return hub.WithStatus(http.StatusServiceUnavailable, err)
	}
	return respond(x, queuePage{summaries, next})
}

func deleteQueue(x *web.Exchange, all *queues.Queues, deleted func()) error {
	queue, err := url.PathUnescape(strings.TrimPrefix(x.Path, "/queues/"))
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(x.Context(), queueTimeout)
	defer cancel()
	err = all.Delete(ctx, queue)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return hub.WithStatus(http.StatusNotFound, errors.New("there is no queue with this id"))
	case err != nil:
		return hub.WithStatus(http.StatusServiceUnavailable, err)
	}
	deleted()
	x.Response.SetStatusCode(http.StatusNoContent)
	return nil
}
