package users

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/limit"
	"github.com/signalbox-gateway/signalbox/gateway/internal/store/revocations"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

const (
	maxPage = 1000
	// storeTimeout covers the election of a new JetStream leader.
	storeTimeout = 20 * time.Second
)

// Routes returns the handlers by their paths under /api.
func (s *Service) Routes() map[string]func(*web.Exchange) {
	return map[string]func(*web.Exchange){
		"/disconnect":       s.route(http.MethodPost, s.serveDisconnect),
		"/users/NAME":       s.route(http.MethodGet, s.serveUser),
		"/revocations":      s.route(http.MethodGet, s.serveRevocations),
		"/revocations/NAME": s.route(http.MethodDelete, s.serveLift),
	}
}

var errNoUsers = errors.New("this gateway knows no users, as authorisation is off (--enable-jwt-auth or --auth-url)")

// route takes one method. handle either answers, or returns an error and its status.
func (s *Service) route(method string, handle func(*web.Exchange) (status int, err error)) func(*web.Exchange) {
	return func(x *web.Exchange) {
		if !x.Allow(method) {
			return
		}
		if s.Verifier == nil {
			x.Error(http.StatusConflict, errNoUsers)
		} else if status, err := handle(x); err != nil {
			x.Error(status, err)
		}
	}
}

func respond[T disconnectResponse | userResponse | revocationPage](x *web.Exchange, answer T) (int, error) {
	body, err := sonic.ConfigStd.Marshal(&answer)
	x.JSON(http.StatusOK, body)
	return http.StatusInternalServerError, err
}

type disconnectResponse struct {
	Result      string `json:"result"`
	Ended       int    `json:"ended"`
	Unreachable int    `json:"unreachable"`
}

func (s *Service) serveDisconnect(x *web.Exchange) (int, error) {
	r, err := parseDisconnect(x.Request.Body())
	if err != nil {
		return http.StatusBadRequest, err
	}
	c := command{Action: actionDisconnect, User: r.user}
	var notStored error
	if r.Topic != nil {
		c.Action, c.Topic = actionUnsubscribe, *r.Topic
	} else if r.Revoke {
		c.Revision, notStored = s.revoke(c.User, r.ttl)
	}
	// The user is disconnected even if the revocation has failed.
	o := s.runOnAllNodes(c)
	if o.Revision != 0 { // a node has widened the revocation
		o.Unreachable = max(o.Unreachable, s.runOnAllNodes(command{Action: actionCatchUp, Revision: o.Revision}).Unreachable)
	}
	if o.Uncovered {
		notStored = errUncovered
	}
	s.Server.Log.Info("removing a user on request", "user", c.User, "action", c.Action, "revoked", c.Revision != 0, "ended", o.Count)
	switch _, full := errors.AsType[*limit.Limit](notStored); {
	case full:
		return http.StatusConflict, fmt.Errorf("the user was disconnected but not revoked: %w", notStored)
	case notStored != nil:
		return http.StatusServiceUnavailable, fmt.Errorf("the user was disconnected, but the revocation may not be stored: %w", notStored)
	case o.Unreachable > 0 && !r.Revoke: // nothing stored would tell those nodes later
		return http.StatusServiceUnavailable, fmt.Errorf("%d were ended, but %d of the nodes did not answer; try again", o.Count, o.Unreachable)
	}
	return respond(x, disconnectResponse{"ok", o.Count, o.Unreachable})
}

func (s *Service) revoke(user string, ttl time.Duration) (revision uint64, err error) {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	list, err := s.Revocations(ctx, true)
	if err != nil {
		return 0, err
	}
	return list.Revoke(ctx, user, ttl)
}

// nameIn returns the NAME of a path such as /users/NAME.
func nameIn(x *web.Exchange) (string, error) {
	_, escaped, _ := strings.Cut(x.Path[1:], "/")
	name, err := url.PathUnescape(escaped)
	return name, cmp.Or(err, checkUser(name))
}

type userResponse struct {
	User        string                  `json:"user"`
	Total       int                     `json:"total"`
	Connections []connection            `json:"connections"`
	Revocation  *revocations.Revocation `json:"revocation,omitempty"`
	Unreachable int                     `json:"unreachable"`
}

func (s *Service) serveUser(x *web.Exchange) (int, error) {
	user, err := nameIn(x)
	if err != nil {
		return http.StatusBadRequest, err
	}
	o := s.runOnAllNodes(command{Action: actionFind, User: user})
	w := userResponse{User: user, Total: o.Count, Connections: append([]connection{}, o.Connections...), Unreachable: o.Unreachable}
	slices.SortFunc(w.Connections, func(a, b connection) int { return cmp.Or(a.Since.Compare(b.Since), cmp.Compare(a.ID, b.ID)) })
	if list, _ := s.Revocations(x.Context(), false); list != nil {
		if r, revoked := list.Get(user); revoked {
			w.Revocation = &r
		}
	}
	return respond(x, w)
}

type revocationPage struct {
	Revocations []revocations.Revocation `json:"revocations"`
	Next        string                   `json:"next,omitempty"`
}

func (s *Service) serveRevocations(x *web.Exchange) (int, error) {
	text, _ := x.Query("limit")
	size, err := strconv.Atoi(cmp.Or(text, "100"))
	if err != nil || size < 1 || size > maxPage {
		return http.StatusBadRequest, fmt.Errorf("limit must be a number from 1 to %d", maxPage)
	}
	page := revocationPage{Revocations: []revocations.Revocation{}}
	if list, _ := s.Revocations(x.Context(), false); list != nil {
		after, _ := x.Query("after")
		page.Revocations = append(page.Revocations, list.Page(after, size+1)...)
		if len(page.Revocations) > size {
			page.Revocations, page.Next = page.Revocations[:size], page.Revocations[size-1].User
		}
	}
	return respond(x, page)
}

func (s *Service) serveLift(x *web.Exchange) (int, error) {
	user, err := nameIn(x)
	if err != nil {
		return http.StatusBadRequest, err
	}
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	var revision uint64
	list, err := s.Revocations(ctx, false)
	if list != nil {
		revision, err = list.Lift(ctx, user)
	}
	switch {
	case err != nil:
		return http.StatusServiceUnavailable, err
	case revision == 0:
		return http.StatusNotFound, errors.New("this user is not revoked")
	}
	s.Server.Log.Info("lifted a revocation", "user", user)
	o := s.runOnAllNodes(command{Action: actionCatchUp, Revision: revision})
	x.JSON(http.StatusOK, fmt.Appendf(nil, `{"result":"ok","unreachable":%d}`, o.Unreachable))
	return 0, nil
}
