package request

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
)

// PrivateName reports whether a host name is one that nobody can register on the public internet.
func PrivateName(name string) bool {
	whole := strings.TrimSuffix(strings.ToLower(name), ".")
	lastLabel := whole[strings.LastIndexByte(whole, '.')+1:]
	return !strings.Contains(name, ".") || slices.Contains([]string{"localhost", "local", "internal", "svc"}, lastLabel)
}

func validHost(host []byte) bool {
	name := host
	if colon := bytes.LastIndexByte(host, ':'); colon > bytes.LastIndexByte(host, ']') {
		name = host[:colon]
		if len(bytes.TrimLeft(host[colon+1:], "0123456789")) > 0 {
			return false
		}
	}
	if len(name) > 2 && name[0] == '[' && name[len(name)-1] == ']' {
		addr, err := netip.ParseAddr(string(name[1 : len(name)-1]))
		return err == nil && addr.Is6()
	}
	return !slices.ContainsFunc(name, func(c byte) bool { return strings.IndexByte(unreserved+"%!$&'()*+,;=", c) < 0 })
}
