package request

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/pires/go-proxyproto"
)

const (
	proxyV1      = "PROXY "
	proxyV1Max   = 107
	proxyV2      = "\r\n\r\n\x00\r\nQUIT\n"
	proxyV2Fixed = 16 // the last two bytes give the length of the rest
)

// Proxy is the outcome of looking for a PROXY protocol header.
type Proxy struct {
	Undecided bool       // more bytes are needed
	Size      int        // 0 if the connection does not start with a header
	Source    netip.Addr // not valid for LOCAL and UNKNOWN, which health checks send
}

// ParseProxy looks for a version 1 or 2 header at the start of data.
func ParseProxy(data []byte) (p Proxy, err error) {
	switch {
	case mayStartWith(data, proxyV1):
		if p.Size = bytes.IndexByte(data[:min(len(data), proxyV1Max)], '\n') + 1; p.Size == 0 && len(data) >= proxyV1Max {
			return p, fmt.Errorf("the PROXY header is longer than %d bytes", proxyV1Max)
		}
	case !mayStartWith(data, proxyV2):
		return p, nil
	case len(data) >= proxyV2Fixed:
		p.Size = proxyV2Fixed + int(binary.BigEndian.Uint16(data[proxyV2Fixed-2:]))
	}
	if p.Size == 0 || p.Size > len(data) {
		return Proxy{Undecided: true}, nil
	}
	header, err := proxyproto.Read(bufio.NewReaderSize(bytes.NewReader(data[:p.Size]), p.Size))
	if err != nil {
		return p, fmt.Errorf("bad PROXY header: %w", err)
	}
	if source, _, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		p.Source = source.AddrPort().Addr().Unmap()
	}
	return p, nil
}

func mayStartWith(data []byte, signature string) bool {
	n := min(len(data), len(signature))
	return string(data[:n]) == signature[:n]
}
