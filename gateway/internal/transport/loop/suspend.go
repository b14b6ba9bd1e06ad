package loop

// SuspendRequest leaves a request undecided after its Router has returned. Input
// waits until ResumeRequest. closed is called if the connection closes first.
func (c *Conn) SuspendRequest(closed func()) {
	waiting := suspended(closed)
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

// suspended is the Receiver of a request that has not been routed yet.
type suspended func()

func (s suspended) Closed()            { s() }
func (suspended) Message([]byte, bool) {}
func (suspended) Received([]byte)      {}
func (suspended) Refused(int, error)   {}
