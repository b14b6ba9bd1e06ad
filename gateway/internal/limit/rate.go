package limit

import "time"

// Bucket is one client's token bucket for the message rate, kept as the time at which it will be full again. The zero
// value has its whole burst left.
type Bucket time.Duration

// Spend takes one message from b, or refuses it. now is on any monotonic
// clock that starts at or after zero.
func (s *Set) Spend(b *Bucket, now time.Duration) error {
	cost := time.Second / time.Duration(s.MessageRate.Max)
	paidOff := max(time.Duration(*b), now) + cost
	if paidOff-now > cost*time.Duration(s.MessageBurst) {
		return s.MessageRate.Refuse()
	}
	*b = Bucket(paidOff)
	return nil
}
