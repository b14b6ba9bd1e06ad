package request

import (
	"bytes"
	"net/netip"
	"net/textproto"
	"slices"
)

// ForwardedClient returns the client behind a trusted proxy: the last hop in
// X-Forwarded-For that is not trusted, or the first if all are. Forwarded counts
// only where there is no X-Forwarded-For. A hop that is no address, such as
// "unknown", ends the search at the proxy that wrote it. The zero Addr stands for
// the proxy that sent the request.
func (h *Head) ForwardedClient(trusted []netip.Prefix) (client netip.Addr) {
	for _, hop := range h.recorded("x-forwarded-for", "for") {
		addr, ok := parseHop(hop)
		if !ok {
			break
		}
		client = addr
		if !slices.ContainsFunc(trusted, func(p netip.Prefix) bool { return p.Contains(addr) }) {
			break
		}
	}
	return client
}

// ForwardedTLS reports whether the nearest proxy says that its client used TLS.
// said is false if it does not say.
func (h *Head) ForwardedTLS() (secure, said bool) {
	if schemes := h.recorded("x-forwarded-proto", "proto"); len(schemes) > 0 {
		return isOneOf(schemes[0], "https", "wss"), schemes[0] != nil
	}
	return false, false
}

// recorded returns what each proxy has added to a header, the nearest proxy first.
// Without that header, it returns a parameter of each element of Forwarded.
func (h *Head) recorded(header, parameter string) [][]byte {
	if lines := slices.Collect(h.Values(header)); lines != nil {
		return splitBackward(bytes.Join(lines, comma), ',')
	}
	elements := splitBackward(bytes.Join(slices.Collect(h.Values("forwarded")), comma), ',')
	for i, element := range elements {
		elements[i] = firstParameter(element, parameter)
	}
	return elements
}

// splitBackward splits outside quoted strings, from the end. Proxies append to what a client
// wrote, so reading forwards would let the client's unclosed quote hide what they add.
func splitBackward(value []byte, separator byte) (parts [][]byte) {
	end, quoted := len(value), false
	for i := end - 1; i >= -1; i-- {
		switch {
		case i < 0 || value[i] == separator && !quoted:
			if part := textproto.TrimBytes(value[i+1 : end]); len(part) > 0 {
				parts = append(parts, part)
			}
			end = i
		case value[i] == '"' && (i-len(bytes.TrimRight(value[:i], `\`)))%2 == 0:
			quoted = !quoted
		}
	}
	return parts
}

// firstParameter takes more than package mime does: proxies leave out the quotes around an address with a colon.
func firstParameter(element []byte, wanted string) (first []byte) {
	for _, parameter := range splitBackward(element, ';') {
		if name, value, _ := bytes.Cut(parameter, []byte{'='}); isOneOf(textproto.TrimBytes(name), wanted) {
			first = bytes.Trim(value, "\" \t")
		}
	}
	return first
}

// parseHop reads an address, with or without brackets and a port.
func parseHop(hop []byte) (netip.Addr, bool) {
	if inner, bracketed := bytes.CutPrefix(hop, []byte{'['}); bracketed {
		hop, _, _ = bytes.Cut(inner, []byte{']'})
	} else if bytes.Count(hop, []byte{':'}) == 1 {
		hop, _, _ = bytes.Cut(hop, []byte{':'})
	}
	addr, err := netip.ParseAddr(string(hop))
	return addr.Unmap().WithZone(""), err == nil
}
