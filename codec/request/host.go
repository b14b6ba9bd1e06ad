package request

import (
	"slices"
	"strings"
)

// PrivateName reports whether a host name is one that nobody can register on the public internet.
func PrivateName(name string) bool {
	labels := strings.Split(strings.TrimSuffix(strings.ToLower(name), "."), ".")
	return !strings.Contains(name, ".") || slices.Contains([]string{"localhost", "local", "internal", "svc"}, labels[len(labels)-1])
}
