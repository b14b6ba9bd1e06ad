package api

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/signalbox-gateway/signalbox/codec/jsonscan"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// maxPageBytes ends a page of history early.
const maxPageBytes = 4 << 20

// Back ends read these pages, and the JSON decoders of Go and .NET take "Info" for "info".
var reserved = hub.Reserve(hub.Reserved{Set: []string{"info", "offset"}, Trusted: []string{"topic", "src"}, AnyCase: true})

// history reads a topic's history, or deletes from it.
func (s *Server) history(x *web.Exchange) error {
	topic, err := url.PathUnescape(strings.TrimPrefix(x.Path, "/history/"))
	if err != nil {
		return err
	}
	switch err := s.hub.MayReadHistory(nil, topic); {
	case errors.Is(err, hub.ErrNoHistory):
		return hub.WithStatus(http.StatusNotFound, fmt.Errorf("the topic %q has no history: no rule or --history pattern gives it one", topic))
	case err != nil:
		return err
	case x.Method() == http.MethodGet:
		return s.readHistory(x, topic)
	}
	err = s.deleteHistory(x, topic)
	if err == nil {
		x.JSON(http.StatusOK, []byte(`{"result":"ok"}`))
	}
	return err
}

// deleteHistory clears the topic only if the request has no offset at all, not even an empty one.
func (s *Server) deleteHistory(x *web.Exchange, topic string) error {
	text, given := x.Query("offset")
	if !given {
		return s.hub.History.Clear(x.Context(), topic)
	}
	offset, err := strconv.ParseUint(text, 10, 64)
	if err != nil || offset == 0 {
		return errors.New("offset must be that of one publication, a whole number from 1")
	}
	return s.hub.History.Remove(x.Context(), topic, offset)
}

func (s *Server) readHistory(x *web.Exchange, topic string) error {
	q, err := historyQuery(x)
	if err != nil {
		return err
	}
	page, err := s.hub.ReadAndWait(x.Context(), nil, topic, q)
	if err != nil {
		return err
	}
	if page.OtherEpoch {
		return hub.WithStatus(http.StatusGone, fmt.Errorf("the topic's offsets have started again: its epoch is now %q", page.Head.Epoch))
	}
	body := jsonscan.AppendString([]byte(`{"topic":`), topic)
	body = fmt.Appendf(body, `,"epoch":%q,"offset":%d,"complete":%t,"publications":[`, page.Head.Epoch, page.Head.Offset, page.Complete)
	for i := range page.Publications {
		if i > 0 {
			body = append(body, ',')
		}
		p := &page.Publications[i]
		body = strconv.AppendUint(append(body, `{"offset":`...), p.Offset, 10)
		body = append(p.AppendFields(p.AppendSender(body), reserved), '}')
	}
	body = append(body, ']')
	if page.More { // the limit is at least 1, so the page has a last publication
		body = strconv.AppendUint(append(body, `,"next":`...), page.Publications[len(page.Publications)-1].Offset, 10)
	}
	x.JSON(http.StatusOK, append(body, '}'))
	return nil
}

func historyQuery(x *web.Exchange) (q hub.Query, err error) {
	q.MaxBytes = maxPageBytes
	q.Limit, err = pageSize(x)
	if err != nil {
		return q, err
	}
	if reverse, given := x.Query("reverse"); given {
		q.Reverse, err = strconv.ParseBool(cmp.Or(reverse, "true"))
		if err != nil {
			return q, errors.New("reverse must be true or false")
		}
	}
	after, _ := x.Query("after")
	epoch, _ := x.Query("epoch")
	if after == "" && epoch != "" {
		return q, errors.New("epoch goes with after")
	}
	if after != "" {
		q.Since = &hub.Position{Epoch: epoch}
		q.Since.Offset, err = strconv.ParseUint(after, 10, 64)
		if err != nil {
			return q, errors.New(`after must be an offset, such as the "next" of an earlier page`)
		}
	}
	return q, nil
}
