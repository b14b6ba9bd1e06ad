package loop

// SuspendRequest leaves a request undecided after its Router has returned. Input
// waits until ResumeRequest. Until then waiting is the connection's session, and
// gets no call of Received.
func (c *Conn) SuspendRequest(waiting Receiver) {
	c.phase, c.deadline, c.session = phaseAnswer, never, waiting
	c.input().receiver = waiting
}

// ResumeRequest calls route, which must decide about the request as a Router
// does, and then goes on with the input that has arrived meanwhile.
func (c *Conn) ResumeRequest(route func()) {
	c.phase, c.session = phaseHead, nil
	c.in.receiver, c.in.since = nil, c.loop.now
	route()
	c.consume(nil)
}
