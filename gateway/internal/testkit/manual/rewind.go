package manual

// Rewind makes every shell block unvisited again, for a page that has its reader repeat them.
func (g *Guide) Rewind() { clear(g.visited) }
