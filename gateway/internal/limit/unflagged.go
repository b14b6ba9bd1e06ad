package limit

import "fmt"

// Unflagged makes a limit that no flag sets, such as an embedding program's own. name
// is its label in metrics, and excess is as in Define.
func (s *Set) Unflagged(name string, value int, excess string) *Limit {
	return &Limit{Max: value, name: name, text: fmt.Sprintf(excess, value), refusals: s.registry.Refusals(name)}
}
