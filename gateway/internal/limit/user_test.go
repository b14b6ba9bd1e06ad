package limit

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signalbox-gateway/signalbox/gateway/internal/config"
	"github.com/signalbox-gateway/signalbox/gateway/internal/metrics"
)

func newUsers(percent int) *Users {
	return New(metrics.New(), config.Limits{UserConnections: 1000, UserShare: percent}).Users
}

func TestAnAccountLastsUntilEverythingIsGivenBack(t *testing.T) {
	users := newUsers(25)
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			for range 2000 {
				account, err := users.Take("ann", Connections, 1, 16)
				if err != nil {
					continue
				}
				if held := account.Held(Connections); held > 4 {
					t.Errorf("the user has %d of 16 connections", held)
				}
				account.Add(QueueWrites, 1)
				account.Add(Connections, -1)
				if later := users.Add("ann", QueueWrites, 1); later != account {
					t.Error("the account was forgotten while a write counted on it")
				}
				account.Add(QueueWrites, -2)
			}
		})
	}
	all.Wait()
	if users.Len() != 0 {
		t.Error("an empty account is left")
	}
}

func TestGrowthIsRememberedForADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		users, used := newUsers(25), 0
		fill := func() (added int) {
			account := users.Add("ann", Connections, 1)
			defer account.Add(Connections, -1)
			for account.Grow(Queues, 1, used, 1600) == nil {
				used++
				added++
			}
			return added
		}
		for day, want := range []int{400, 300, 225} {
			if first, again := fill(), fill(); first != want || again != 0 {
				t.Errorf("day %d: the user added %d and then %d, want %d and 0", day, first, again, want)
			}
			time.Sleep(growthPeriod)
			synctest.Wait()
			if users.Len() != 0 {
				t.Errorf("day %d: the account is left", day)
			}
		}
	})
}

func TestAShareOfAHundredRefusesNothing(t *testing.T) {
	if _, err := newUsers(100).Take("ann", Subscriptions, 11, 10); err != nil {
		t.Error(err)
	}
}
