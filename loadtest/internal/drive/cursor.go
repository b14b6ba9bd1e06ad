package drive

import "slices"

// maxGaps bounds what a cursor remembers. A message from a forgotten gap counts as a repeat, and stays lost.
const maxGaps = 256

// A cursor follows one sender's messages at one subscriber.
type cursor struct {
	next uint32
	gaps []gap
}

// A gap is the missing numbers from one up to, but without, another.
type gap struct{ from, to uint32 }

type arrival int

const (
	inOrder arrival = iota // perhaps after a gap
	reordered
	repeated
)

func (c *cursor) accept(number uint32) arrival {
	if number == c.next {
		c.next++
		return inOrder
	}
	return c.acceptUnexpected(number)
}

func (c *cursor) acceptUnexpected(number uint32) arrival {
	defer func() { c.gaps = c.gaps[max(len(c.gaps)-maxGaps, 0):] }()
	if number > c.next {
		c.gaps = append(c.gaps, gap{c.next, number})
		c.next = number + 1
		return inOrder
	}
	i := slices.IndexFunc(c.gaps, func(g gap) bool { return g.from <= number && number < g.to })
	if i < 0 {
		return repeated
	}
	rest := []gap{{c.gaps[i].from, number}, {number + 1, c.gaps[i].to}}
	c.gaps = slices.Replace(c.gaps, i, i+1, slices.DeleteFunc(rest, func(g gap) bool { return g.from == g.to })...)
	return reordered
}
