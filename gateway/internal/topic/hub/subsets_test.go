package hub_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// BenchmarkSubsets' unit is a delivery. A burst goes over 50 topics in turn, and each subscriber has
// its own choice of them. With all 50, everybody gets the same messages.
func BenchmarkSubsets(b *testing.B) {
	const subscribers, topics = 2000, 50
	name := func(i int) string { return fmt.Sprintf("t%02d", i%topics) }
	for _, chosen := range []int{topics, topics / 2, topics / 10} {
		b.Run(fmt.Sprintf("%d of %d", chosen, topics), func(b *testing.B) {
			g, random := spawn(b), rand.New(rand.NewPCG(1, 2))
			var all []client
			for range subscribers {
				var own []string
				for _, i := range random.Perm(topics)[:chosen] {
					own = append(own, name(i))
				}
				all = append(all, subscriber(g.Target, `"`+strings.Join(own, `","`)+`"`))
			}
			sender, write, each := open(g.Target, "/signal", 0), publications(burst, name), burst*chosen/topics
			measure(b, g, subscribers*each, func() {
				sender.Send(write)
				sender.skip(1)
				for _, s := range all {
					s.skip(each)
				}
			})
		})
	}
}
