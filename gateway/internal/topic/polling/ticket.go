package polling

// A request from another node can arrive long after its client has given up and
// gone on through a third. So one that changes the mailbox first draws a ticket,
// and is served only if no request with a later ticket has been. A request that
// comes straight to the owner voids all tickets drawn so far.

// ticket is valid for one mailbox on one node. The zero ticket is none.
type ticket struct {
	Mailbox uint64 // its client id
	Number  uint64
}

func (b *mailbox) drawTicket() ticket {
	b.mu.Lock()
	defer b.mu.Unlock()
	p := ensure(&b.pending)
	p.ticketsDrawn++
	return ticket{b.client.ID(), p.ticketsDrawn}
}

// useTicket is called before a request takes effect. op is held.
func (b *mailbox) useTicket(t ticket) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch p := b.pending; {
	case t == ticket{} && p == nil:
	case t == ticket{}:
		p.ticketUsed = p.ticketsDrawn
	case p == nil || t.Mailbox != b.client.ID() || t.Number <= p.ticketUsed:
		return errRetry
	default:
		p.ticketUsed = t.Number
	}
	return nil
}
