// Command watch follows channels with centrifuge-go until it is killed. It reads a
// plan from standard input, and prints each event as a line of JSON.
// scenarios/watch.js does the same with centrifuge-js.
package main

import (
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/centrifugal/centrifuge-go"
)

type plan struct {
	URL, Token, TokenURL string
	TimeoutMs            int64
	Channels             []struct{ Name, Token, TokenURL string }
}

type event struct {
	Kind, Channel string
	Topic         string
	Code          uint32
	Offset        uint64
	Lost          bool
}

func main() {
	var p plan
	check(json.NewDecoder(os.Stdin).Decode(&p))
	timeout := time.Duration(p.TimeoutMs) * time.Millisecond
	config := centrifuge.Config{Token: p.Token, ReadTimeout: timeout, WriteTimeout: timeout, HandshakeTimeout: timeout, MaxReconnectDelay: time.Second}
	config.EnableCompression = true
	if p.TokenURL != "" {
		config.GetToken = func(centrifuge.ConnectionTokenEvent) (string, error) { return fetch(p.TokenURL) }
	}
	client := centrifuge.NewJsonClient(p.URL, config)
	client.OnConnected(func(centrifuge.ConnectedEvent) { report(event{Kind: "connected"}) })
	client.OnConnecting(func(e centrifuge.ConnectingEvent) { report(event{Kind: "connecting", Code: e.Code}) })
	client.OnDisconnected(func(e centrifuge.DisconnectedEvent) { report(event{Kind: "disconnected", Code: e.Code}) })
	client.OnError(func(centrifuge.ErrorEvent) { report(event{Kind: "error"}) })
	for _, c := range p.Channels {
		options := centrifuge.SubscriptionConfig{Token: c.Token, MaxResubscribeDelay: time.Second}
		if c.TokenURL != "" {
			options.GetToken = func(centrifuge.SubscriptionTokenEvent) (string, error) {
				return fetch(c.TokenURL + "?channel=" + url.QueryEscape(c.Name))
			}
		}
		s, err := client.NewSubscription(c.Name, options)
		check(err)
		s.OnSubscribed(func(e centrifuge.SubscribedEvent) {
			report(event{Kind: "subscribed", Channel: c.Name, Lost: e.WasRecovering && !e.Recovered})
		})
		s.OnUnsubscribed(func(e centrifuge.UnsubscribedEvent) {
			report(event{Kind: "unsubscribed", Channel: c.Name, Code: e.Code})
		})
		s.OnPublication(func(e centrifuge.PublicationEvent) {
			report(event{Kind: "publication", Channel: c.Name, Topic: e.Tags["topic"], Offset: e.Offset})
		})
		s.OnError(func(centrifuge.SubscriptionErrorEvent) { report(event{Kind: "error", Channel: c.Name}) })
		check(s.Subscribe())
	}
	_ = client.Connect() // the events say how it went
	time.Sleep(time.Hour)
}

func report(e event) { check(json.NewEncoder(os.Stdout).Encode(e)) }

func fetch(address string) (string, error) {
	response, err := http.Get(address)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	token, err := io.ReadAll(response.Body)
	return string(token), err
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
