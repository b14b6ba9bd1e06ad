package loop

import (
	"fmt"

	"github.com/signalbox-gateway/signalbox/gateway/internal/auth"
)

// Removed is the reason for a connection whose user an operator has disconnected.
var Removed = Reason{1008, "user_removed", "the user was disconnected by the server"}

// SubscriptionEnded is what a client is told when an operator ends one of its subscriptions.
func SubscriptionEnded(topic string) error {
	return fmt.Errorf("the subscription to %q was ended by the server", topic)
}

// Subscriber is a Session whose subscriptions an operator can list and end.
type Subscriber interface {
	// Subscriptions returns the session's topics, queues or paths.
	Subscriptions() []string
	// EndSubscription ends one of them, and tells the client in the protocol's own way.
	EndSubscription(name string)
}

// UserObserver hears of the connections whose token has a subject. Its methods
// run on the connection's loop and must not block.
type UserObserver interface {
	Connected(User)
	Disconnected(User)
}

// User is one connection of a subject.
type User struct {
	Conn  *Conn
	Grant *auth.Grant
}

// userTable is a loop's connections whose token has a subject.
type userTable map[*Conn]*auth.Grant

// Identify records that the current session belongs to the grant's subject.
func (c *Conn) Identify(*auth.Grant) {}

func (c *Conn) forgetUser() {}
