package api

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/rules"
	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

// cursorMark starts every cursor, so that the cursor for the topic "" is not empty.
const cursorMark = "t"

var errCursor = errors.New(`after must be the "next" of an earlier page`)

type topicPage struct {
	Topics []topicSummary `json:"topics"`
	Next   string         `json:"next,omitempty"`
}

type topicSummary struct {
	Topic       string `json:"topic"`
	Subscribers int    `json:"subscribers"`
}

type topicMembers struct {
	Topic   string    `json:"topic"`
	Peers   []uint64  `json:"peers"`
	Clients int       `json:"clients"`
	Others  int       `json:"others"`
	Members *[]member `json:"members,omitempty"` // nil unless the topic has presence
	Rule    topicRule `json:"rule"`
}

// topicRule has the keys of a [[topic]] table, with times in seconds.
type topicRule struct {
	History    bool    `json:"history"`
	Size       int     `json:"history-size,omitempty"`
	TTL        float64 `json:"history-ttl,omitempty"`
	MaxBytes   int     `json:"max-history-bytes,omitempty"`
	Pool       string  `json:"pool,omitempty"`
	Presence   bool    `json:"presence"`
	Latest     bool    `json:"latest"`
	Wildcards  bool    `json:"wildcards"`
	BatchDelay float64 `json:"batch-delay"`
}

func describeRule(r *rules.Rule) topicRule {
	shown := topicRule{History: r.History, Presence: r.Presence, Latest: r.Latest, Wildcards: r.Wildcards, BatchDelay: r.BatchDelay.Seconds()}
	if r.Stored() {
		shown.Size, shown.TTL, shown.MaxBytes, shown.Pool = r.Size, r.TTL.Seconds(), r.Pool.MaxBytes, r.Pool.Name
	}
	return shown
}

type member struct {
	Client string          `json:"client"`
	User   string          `json:"user"`
	Info   json.RawMessage `json:"info,omitempty"`
}

func (s *Server) topics(x *web.Exchange) error {
	size, err := pageSize(x)
	if err != nil {
		return err
	}
	var after *string
	if cursor, _ := x.Query("after"); cursor != "" {
		encoded, marked := strings.CutPrefix(cursor, cursorMark)
		name, err := base64.RawURLEncoding.DecodeString(encoded)
		if !marked || err != nil {
			return errCursor
		}
		after = new(string(name))
	}
	page := topicPage{Topics: []topicSummary{}}
	for i, summary := range s.hub.Page(after, size+1) {
		if i == size {
			page.Next = cursorMark + base64.RawURLEncoding.EncodeToString([]byte(page.Topics[i-1].Topic))
			break
		}
		page.Topics = append(page.Topics, topicSummary{summary.Name, summary.Counts.Total()})
	}
	return respond(x, page)
}

func (s *Server) members(x *web.Exchange) error {
	topic, err := url.PathUnescape(strings.TrimPrefix(x.Path, "/topics/"))
	if err != nil {
		return err
	}
	census, err := s.hub.Census(nil, topic)
	if err != nil {
		return err
	}
	m := topicMembers{Topic: topic, Peers: census.Peers, Clients: census.Counted, Others: census.Unlisted}
	m.Rule = describeRule(s.hub.Rules().For(topic))
	if census.Members != nil {
		members := make([]member, len(census.Members))
		for i, who := range census.Members {
			members[i] = member{Client: strconv.FormatUint(who.ID, 10), User: who.User, Info: json.RawMessage(who.Info)}
		}
		m.Members = &members
	}
	return respond(x, m)
}

func respond[T topicPage | topicMembers | queuePage](x *web.Exchange, value T) error {
	body, err := sonic.ConfigStd.Marshal(&value)
	x.JSON(http.StatusOK, body)
	return err
}
