package tree

import "strings"

type member struct {
	key   string // escaped
	value Value
}

func (m member) size() int { return len(m.key) + len(`"":`) + m.value.Size() }

// node is an AVL tree of an object's members. Nodes never change; nil is the empty tree.
type node struct {
	member
	left, right *node
	size        int // of all members' encodings and the commas between them
	levels      int
}

func newNode(left *node, m member, right *node) *node {
	n := &node{member: m, left: left, right: right, size: m.size(), levels: 1 + max(left.height(), right.height())}
	if left != nil {
		n.size += left.size + len(",")
	}
	if right != nil {
		n.size += right.size + len(",")
	}
	return n
}

// build returns a tree of members that are sorted and unique.
func build(members []member) *node {
	if len(members) == 0 {
		return nil
	}
	middle := len(members) / 2
	return newNode(build(members[:middle]), members[middle], build(members[middle+1:]))
}

func (n *node) height() int {
	if n == nil {
		return 0
	}
	return n.levels
}

// balance is newNode for sides whose heights differ by up to two.
func balance(l *node, m member, r *node) *node {
	switch lean := l.height() - r.height(); {
	case lean > 1 && l.left.height() >= l.right.height():
		return newNode(l.left, l.member, newNode(l.right, m, r))
	case lean > 1:
		return newNode(newNode(l.left, l.member, l.right.left), l.right.member, newNode(l.right.right, m, r))
	case lean < -1 && r.right.height() >= r.left.height():
		return newNode(newNode(l, m, r.left), r.member, r.right)
	case lean < -1:
		return newNode(newNode(l, m, r.left.left), r.left.member, newNode(r.left.right, r.member, r.right))
	default:
		return newNode(l, m, r)
	}
}

func (n *node) get(key string) Value {
	for n != nil {
		switch order := strings.Compare(key, n.key); {
		case order < 0:
			n = n.left
		case order > 0:
			n = n.right
		default:
			return n.value
		}
	}
	return Value{}
}

func (n *node) put(m member) *node {
	switch {
	case n == nil:
		m.key = strings.Clone(m.key) // or it would pin the request it came from
		return newNode(nil, m, nil)
	case m.key < n.key:
		return balance(n.left.put(m), n.member, n.right)
	case m.key > n.key:
		return balance(n.left, n.member, n.right.put(m))
	default:
		return newNode(n.left, member{n.key, m.value}, n.right)
	}
}

// remove returns the tree without key, which must be in it.
func (n *node) remove(key string) *node {
	switch {
	case key < n.key:
		return balance(n.left.remove(key), n.member, n.right)
	case key > n.key:
		return balance(n.left, n.member, n.right.remove(key))
	case n.right == nil:
		return n.left
	}
	next := n.right
	for next.left != nil {
		next = next.left
	}
	return balance(n.left, next.member, n.right.remove(next.key))
}
