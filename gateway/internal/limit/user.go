package limit

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

// Pool is something that all users draw on, and of which each may have a share.
type Pool uint8

// The pools.
const (
	Connections Pool = iota
	Subscriptions

	PollingIDs
	Patterns
	PollingRecords
	Mailboxes
	Backlogs
	Input
	Forwarded
	Deliveries
	History
	HistoryWrites
	Queues
	QueueMessages
	QueueWrites
	Document
	DocumentWrites
	WebhookEvents

	lapseDue // 1 while Grow's timer runs, which keeps the account
	pools

	// commonPools is how many of the first pools every connected user draws on.
	commonPools = PollingIDs
)

var poolNames = [lapseDue]string{
	Connections:    "--max-connections",
	Subscriptions:  "--max-total-subscriptions",
	PollingIDs:     "--max-polling-subscribers",
	Patterns:       "--max-patterns",
	PollingRecords: "--max-store-bytes in polling subscriptions",
	Mailboxes:      "--max-total-pending-bytes in mailboxes",
	Backlogs:       "--max-total-pending-bytes in output",
	Input:          "--max-total-pending-bytes in input",
	Forwarded:      "--max-total-pending-bytes in forwarded requests",
	Deliveries:     "--max-queue-bytes",
	History:        "--max-history-bytes",
	HistoryWrites:  "--max-queue-bytes for the history",
	Queues:         "the room under --max-queues for today",
	QueueMessages:  "the room under --max-store-bytes for today",
	QueueWrites:    "the sends that wait for the store",
	Document:       "the room under --max-document-bytes for today",
	DocumentWrites: "the writes that wait for the store",
	WebhookEvents:  "--max-webhook-bytes",
}

// growthPeriod is how long Grow remembers what a user has added.
const growthPeriod = 24 * time.Hour

// Users has an Account for each user who holds something on this node. It is safe for concurrent use.
type Users struct {
	percent     int
	connections *Limit
	shares      [lapseDue]*Limit
	seed        maphash.Seed

	mu       sync.Mutex
	accounts map[uint64]*Account // by a hash of the subject, which spares a copy of it
}

// newUsers lets one user have s.UserConnections, and percent of each pool.
func (s *Set) newUsers(percent int) *Users {
	u := &Users{percent: percent, connections: s.UserConnections, seed: maphash.MakeSeed(), accounts: map[uint64]*Account{}}
	u.connections.OfUser = true
	for pool, name := range poolNames {
		u.shares[pool] = s.Unflagged("user_share", percent, "this user has its %d%% of "+name+" (--max-user-share)")
		u.shares[pool].OfUser = true
	}
	return u
}

// Take is Account.Take for a subject's first use of anything. The account lasts until all that
// it holds has been given back. The empty subject has the nil account.
func (u *Users) Take(subject string, pool Pool, n, size int) (*Account, error) {
	return u.add(subject, pool, n, func(a *Account) error { return a.Check(pool, n, size) })
}

// Add is Take that never refuses, for what was admitted before a restart or on another node.
func (u *Users) Add(subject string, pool Pool, n int) *Account {
	a, _ := u.add(subject, pool, n, func(*Account) error { return nil })
	return a
}

// Unnamed returns a new account, for one client that is no user but is to be bounded like one.
func (u *Users) Unnamed() *Account { return &Account{users: u} }

// add counts n, which is more than 0, unless check refuses.
func (u *Users) add(subject string, pool Pool, n int, check func(*Account) error) (*Account, error) {
	if subject == "" {
		return nil, nil
	}
	key := maphash.String(u.seed, subject)
	u.mu.Lock()
	defer u.mu.Unlock()
	a := u.accounts[key]
	if a == nil {
		a = &Account{users: u, key: key}
	}
	if err := check(a); err != nil {
		return nil, err
	}
	a.add(pool, n)
	u.accounts[key] = a
	return a, nil
}

// Len returns the number of accounts.
func (u *Users) Len() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return len(u.accounts)
}

// Account is what one user holds. Any goroutine may use it, and only the call that empties it takes a lock.
// In its methods, size is that of the whole pool.
//
// The nil Account is for whoever is not bounded as a user. It counts nothing and refuses nothing.
type Account struct {
	users  *Users
	key    uint64
	common [commonPools]atomic.Int32
	rare   atomic.Pointer[rareCounters] // made on first use, which keeps an idle user small
}

type rareCounters [pools - commonPools]atomic.Int64

func (a *Account) rareCounter(pool Pool) *atomic.Int64 {
	if a.rare.Load() == nil {
		a.rare.CompareAndSwap(nil, new(rareCounters))
	}
	return &a.rare.Load()[pool-commonPools]
}

// add returns the new total.
func (a *Account) add(pool Pool, n int) int {
	if pool < commonPools {
		return int(a.common[pool].Add(int32(n)))
	}
	return int(a.rareCounter(pool).Add(int64(n)))
}

// Held returns how much of a pool the user has.
func (a *Account) Held(pool Pool) int {
	switch {
	case a == nil:
		return 0
	case pool < commonPools:
		return int(a.common[pool].Load())
	case a.rare.Load() == nil:
		return 0
	}
	return int(a.rareCounter(pool).Load())
}

// Share returns the user's part of size, rounded up. a is not nil.
func (a *Account) Share(size int) int { return (size*a.users.percent + 99) / 100 }

// Over returns the limit that the user would pass with n more, or nil. It counts no refusal.
func (a *Account) Over(pool Pool, n, size int) *Limit {
	if a == nil {
		return nil
	}
	return a.over(pool, a.Held(pool)+n, size)
}

func (a *Account) over(pool Pool, total, size int) *Limit {
	switch u := a.users; {
	case u.percent < 100 && total > a.Share(size): // at 100, the pool's own limit names the flag to raise
		return u.shares[pool]
	case (pool == Connections || pool == PollingIDs) && total > u.connections.Max:
		return u.connections
	}
	return nil
}

// Check refuses if the user has no room for n more.
func (a *Account) Check(pool Pool, n, size int) error {
	if over := a.Over(pool, n, size); over != nil {
		return over.Refuse()
	}
	return nil
}

// Take counts n more, or refuses.
func (a *Account) Take(pool Pool, n, size int) error {
	if a == nil {
		return nil
	}
	total := a.add(pool, n)
	if over := a.over(pool, total, size); over != nil {
		a.Add(pool, -n)
		return over.Refuse()
	}
	return nil
}

// Add counts n more without a check. A negative n gives back.
func (a *Account) Add(pool Pool, n int) {
	if a != nil && n != 0 && a.add(pool, n) == 0 {
		a.closeIfEmpty()
	}
}

// Grow is Take for a stored pool that records no owners, and of which used is taken. It counts what
// the user adds on this node in a day, less what the user removes: a negative n.
//
// The share is of the room that others leave. So a user who starts afresh, on another node or another
// day, still cannot fill the pool. What does not fit in the pool at all is for the caller to refuse.
func (a *Account) Grow(pool Pool, n, used, size int) error {
	if a == nil {
		return nil
	}
	counter := a.rareCounter(pool)
	held := min(int(counter.Load()), used) // others may have removed it
	if n > 0 && used+n <= size {
		if over := a.over(pool, held+n, size-used+held); over != nil {
			return over.Refuse()
		}
	}
	if a.rareCounter(lapseDue).CompareAndSwap(0, 1) {
		time.AfterFunc(growthPeriod, a.lapse)
	}
	counter.Store(int64(max(held+n, 0)))
	return nil
}

// Ungrow gives back what Grow has counted for a write that then failed.
func (a *Account) Ungrow(pool Pool, n int) { a.Add(pool, -max(min(n, a.Held(pool)), 0)) }

func (a *Account) lapse() {
	for _, pool := range [...]Pool{lapseDue, Queues, QueueMessages, Document} {
		a.rareCounter(pool).Store(0)
	}
	a.closeIfEmpty()
}

func (a *Account) empty() bool {
	for pool := range pools {
		if a.Held(pool) != 0 {
			return false
		}
	}
	return true
}

func (a *Account) closeIfEmpty() {
	if !a.empty() {
		return
	}
	u := a.users
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.accounts[a.key] == a && a.empty() {
		delete(u.accounts, a.key)
	}
}
