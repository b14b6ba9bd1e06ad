package request

import (
	"bytes"
	"iter"
	"net/netip"
	"slices"
)

// ForwardedClient returns the client behind a trusted proxy: the last hop in
// X-Forwarded-For that is not trusted, or the first if all are. Forwarded counts
// only where there is no X-Forwarded-For. A hop that is no address, such as
// "unknown", ends the search at the proxy that wrote it. The zero Addr stands for
// the proxy that sent the request.
func (h *Head) ForwardedClient(trusted []netip.Prefix) (client netip.Addr) {
	for hop := range h.hops() {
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
	var scheme []byte
	if h.Field("x-forwarded-proto") != nil {
		for scheme = range h.elementsBackward("x-forwarded-proto") {
			break
		}
	} else {
		for element := range h.elementsBackward("forwarded") {
			scheme = forwardedParameter(element, "proto")
			break
		}
	}
	return equalFold(scheme, "https") || equalFold(scheme, "wss"), scheme != nil
}

// hops yields the addresses that proxies have recorded, the nearest first.
func (h *Head) hops() iter.Seq[[]byte] {
	if h.Field("x-forwarded-for") != nil {
		return h.elementsBackward("x-forwarded-for")
	}
	return func(yield func([]byte) bool) {
		for element := range h.elementsBackward("forwarded") {
			if !yield(forwardedParameter(element, "for")) {
				return
			}
		}
	}
}

// elementsBackward is Elements from the end. Proxies append to what a client wrote,
// so reading forwards would let the client's unclosed quote hide what they add.
func (h *Head) elementsBackward(name string) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, value := range slices.Backward(slices.Collect(h.Values(name))) {
			end, quoted := len(value), false
			for i := end - 1; i >= -1; i-- {
				switch {
				case i < 0 || value[i] == ',' && !quoted:
					if element := trimSpace(value[i+1 : end]); len(element) > 0 && !yield(element) {
						return
					}
					end = i
				case value[i] == '"' && (i-len(bytes.TrimRight(value[:i], `\`)))%2 == 0:
					quoted = !quoted
				}
			}
		}
	}
}

func forwardedParameter(element []byte, wanted string) []byte {
	for parameter := range Split(element, ';') {
		if name, value := Parameter(parameter); equalFold(name, wanted) {
			return value
		}
	}
	return nil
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
