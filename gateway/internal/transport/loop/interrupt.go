package loop

// Responder is a Session that owes its client an HTTP response, such as a long poll.
type Responder interface {
	// Interrupted must Write the response. The connection then closes for r.
	Interrupted(r Reason)
}

// interruptResponse is Close's last word to a client that waits for a response.
func (c *Conn) interruptResponse(r Reason) {
	if responder, ok := c.session.(Responder); ok {
		responder.Interrupted(r)
	}
}
