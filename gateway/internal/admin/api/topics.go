package api

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

const maxPage = 1000

// cursorMark starts every cursor, so that the cursor for the topic "" is not empty.
const cursorMark = "t"

type topicPage struct {
	Topics []topicSummary `json:"topics"`
	Next   string         `json:"next,omitempty"`
}

type topicSummary struct {
	Topic       string `json:"topic"`
	Subscribers int    `json:"subscribers"`
}

type topicMembers struct {
	Topic   string   `json:"topic"`
	Peers   []uint64 `json:"peers"`
	Clients int      `json:"clients"`
	Others  int      `json:"others"`
}

func (s *Server) topics(x *web.Exchange) error {
	text, _ := x.Query("limit")
	size, err := strconv.Atoi(cmp.Or(text, "100"))
	if err != nil || size < 1 || size > maxPage {
		return fmt.Errorf("limit must be a number from 1 to %d", maxPage)
	}
	var after *string
	if cursor, _ := x.Query("after"); cursor != "" {
		encoded, marked := strings.CutPrefix(cursor, cursorMark)
		name, err := base64.RawURLEncoding.DecodeString(encoded)
		if !marked || err != nil {
			return errors.New(`after must be the "next" of an earlier page`)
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
	names, err := s.hub.Rooms(nil, []string{topic})
	if err != nil {
		return err
	}
	watchers := 0
	if s.hub.Cluster != nil { // a node knows the members only of topics that it subscribes to
		release, err := s.hub.Watch(names...)
		if err != nil {
			return err
		}
		defer release()
		s.hub.Sync()
		watchers = 1
	}
	m := topicMembers{Topic: topic}
	m.Peers, m.Clients, m.Others = s.hub.Members([]byte(topic))
	m.Others -= watchers
	return respond(x, m)
}

func respond[T topicPage | topicMembers](x *web.Exchange, value T) error {
	body, err := sonic.ConfigStd.Marshal(&value)
	x.JSON(http.StatusOK, body)
	return err
}
