// Package limit ties each bound to its flag, its metric and the words that a
// client sees when it is refused.
package limit

import (
	"fmt"
	"net/http"
	"reflect"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signalbox-gateway/signalbox/codec/flagtag"
	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

// Limit is one bound. It is also the error for passing it.
type Limit struct {
	Max    int
	Name   string // its label in metrics
	OfUser bool   // it is on all that one user holds

	text     string
	refusals prometheus.Counter
}

// Error names the limit, its value and its flag.
func (l *Limit) Error() string { return l.text }

// Refuse counts a refusal and returns its error.
func (l *Limit) Refuse() error {
	l.refusals.Inc()
	return l
}

// Check refuses n if it is over the limit.
func (l *Limit) Check(n int) error {
	if n > l.Max {
		return l.Refuse()
	}
	return nil
}

// Set is the limits that several packages share.
type Set struct {
	PacketChars, TopicChars, RoomChars, JSONDepth *Limit
	HeadBytes, BodyBytes                          *Limit
	Subscriptions, TotalSubscriptions, Patterns   *Limit
	MessageRate                                   *Limit
	MessageBurst                                  int
	PendingBytes, TotalPendingBytes, QueueBytes   *Limit
	Connections, AddressConnections, Handshakes   *Limit
	PollingSubscribers, UserConnections           *Limit
	Users                                         *Users

	registry *metrics.Registry
	values   *prometheus.GaugeVec
}

// New returns the set that cfg describes. Each of its limits has the name of its setting's field.
func New(registry *metrics.Registry, cfg config.Limits) *Set {
	s := &Set{registry: registry, values: registry.GaugeVec("limit", "The value of each limit.", "limit")}
	for _, setting := range flagtag.Settings(&cfg) {
		if l := s.Declare(setting); l != nil {
			reflect.ValueOf(s).Elem().FieldByName(setting.Field).Set(reflect.ValueOf(l))
		}
	}
	s.MessageBurst = cfg.MessageBurst
	s.Users = s.newUsers(cfg.UserShare)
	registry.GaugeFunc("users", "Users who hold anything on this node.", func() int64 { return int64(s.Users.Len()) })
	return s
}

// Declare puts a setting in the metrics, and returns its limit. That is nil if the setting has no "excess" tag, as
// when it is enforced elsewhere.
func (s *Set) Declare(setting flagtag.Setting) *Limit {
	name, value := strings.ReplaceAll(strings.TrimPrefix(setting.Flag, "max-"), "-", "_"), int(setting.Value.Int())
	s.values.WithLabelValues(name).Set(float64(value))
	if excess := setting.Tag.Get("excess"); excess != "" {
		return s.Unflagged(name, value, excess+" (--"+setting.Flag+")")
	}
	return nil
}

// Status returns the HTTP status for passing l.
func (s *Set) Status(l *Limit) int {
	if l.OfUser {
		return http.StatusTooManyRequests
	}
	switch l {
	case s.PacketChars, s.BodyBytes:
		return http.StatusRequestEntityTooLarge
	case s.MessageRate:
		return http.StatusTooManyRequests
	case s.TotalSubscriptions, s.Patterns, s.QueueBytes, s.PollingSubscribers:
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}

// Unflagged makes a limit that no flag sets, such as an embedding program's own. name
// is its label in metrics, and excess says what passing it means, with %d for the value.
func (s *Set) Unflagged(name string, value int, excess string) *Limit {
	return &Limit{Max: value, Name: name, text: fmt.Sprintf(excess, value), refusals: s.registry.Refusals(name)}
}
