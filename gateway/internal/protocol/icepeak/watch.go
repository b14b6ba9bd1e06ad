package icepeak

import (
	"cmp"
	"strings"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store/document/tree"
)

// watch is one path in a loop's tree of subscriptions. It exists while there are some at or below it.
type watch struct {
	parent        *watch
	key           string
	children      map[string]*watch
	subscriptions []*subscription
}

// add puts sub at the path keys below w.
func (w *watch) add(keys []string, sub *subscription) {
	for _, key := range keys {
		child := w.children[key]
		if child == nil {
			if w.children == nil {
				w.children = make(map[string]*watch)
			}
			child = &watch{parent: w, key: strings.Clone(key)} // it can outlive the path it was cut from
			w.children[child.key] = child
		}
		w = child
	}
	sub.watch, sub.index = w, int32(len(w.subscriptions))
	w.subscriptions = append(w.subscriptions, sub)
}

// remove takes out one of w's own subscriptions.
func (w *watch) remove(sub *subscription) {
	last := len(w.subscriptions) - 1
	w.subscriptions[sub.index], w.subscriptions[last].index = w.subscriptions[last], sub.index
	w.subscriptions[last] = nil
	w.subscriptions, sub.watch = w.subscriptions[:last], nil
	for ; len(w.subscriptions)+len(w.children) == 0; w = w.parent {
		w.subscriptions, w.children = nil, nil
		if w.parent == nil {
			return
		}
		delete(w.parent.children, w.key)
	}
}

// appendAffected appends the subscriptions above, at and below path, with those of one watch side by side.
func (w *watch) appendAffected(dst []*subscription, path []string) []*subscription {
	dst = append(dst, w.subscriptions...)
	if len(path) == 0 {
		for _, child := range w.children {
			dst = child.appendAffected(dst, nil)
		}
	} else if child := w.children[path[0]]; child != nil {
		dst = child.appendAffected(dst, path[1:])
	}
	return dst
}

// valueIn returns what a subscriber is sent for w's path: null if there is nothing.
func (w *watch) valueIn(root tree.Value) tree.Value {
	if w.parent == nil {
		return root
	}
	return cmp.Or(w.parent.valueIn(root).Get(w.key), tree.Null)
}
