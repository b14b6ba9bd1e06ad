// Command goclient subscribes with centrifuge-go, and reports to the test's back end
// what it receives. It is a module of its own, so that the gateway does not depend on
// that library.
//
// Usage: goclient SOCKET_URL BACK_END_URL
package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/centrifugal/centrifuge-go"
)

// report is what has happened since the last one.
type report struct {
	Numbers    []json.RawMessage `json:"numbers"`
	Subscribes int               `json:"subscribes"`
	Tokens     int               `json:"tokens"`
	Expiries   int               `json:"expiries"`
	Faults     []string          `json:"faults"`
}

func main() {
	socketURL, backEnd := os.Args[1], os.Args[2]
	var (
		mu   sync.Mutex
		next report
	)
	note := func(change func()) {
		mu.Lock()
		defer mu.Unlock()
		change()
	}
	client := centrifuge.NewJsonClient(socketURL, centrifuge.Config{
		MaxReconnectDelay: 2 * time.Second,
		GetToken: func(centrifuge.ConnectionTokenEvent) (string, error) {
			note(func() { next.Tokens++ })
			response, err := http.Get(backEnd + "/token")
			if err != nil {
				return "", err
			}
			defer response.Body.Close()
			token, err := io.ReadAll(response.Body)
			return string(token), err
		},
	})
	client.OnDisconnected(func(e centrifuge.DisconnectedEvent) {
		note(func() { next.Faults = append(next.Faults, fmt.Sprintf("disconnected: %+v", e)) })
	})
	client.OnConnecting(func(e centrifuge.ConnectingEvent) {
		const tokenExpired = 3005
		if e.Code == tokenExpired {
			note(func() { next.Expiries++ })
		}
	})
	subscription, err := client.NewSubscription("numbers", centrifuge.SubscriptionConfig{Recoverable: true})
	check(err)
	subscription.OnPublication(func(e centrifuge.PublicationEvent) {
		note(func() { next.Numbers = append(next.Numbers, e.Data) })
	})
	subscription.OnSubscribed(func(e centrifuge.SubscribedEvent) {
		note(func() {
			next.Subscribes++
			if e.WasRecovering && !e.Recovered {
				next.Faults = append(next.Faults, "not recovered")
			}
		})
	})
	check(subscription.Subscribe())
	check(client.Connect())

	for range time.Tick(100 * time.Millisecond) {
		var body []byte
		note(func() {
			body, err = json.Marshal(next)
			next = report{}
		})
		check(err)
		response, err := http.Post(backEnd+"/report/centrifuge-go", "application/json", bytes.NewReader(body))
		check(err) // the back end has gone, so the test has ended
		check(response.Body.Close())
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
