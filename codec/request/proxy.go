package request

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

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
		p.Size = bytes.IndexByte(data[:min(len(data), proxyV1Max)], '\n') + 1
		if p.Size == 0 && len(data) >= proxyV1Max {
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
	if data[0] == proxyV1[0] {
		p.Source, err = parseProxyLine(string(data[:p.Size]))
		return p, err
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

// parseProxyLine reads version 1. It does not hold the addresses to the family that
// the line names: nginx mixes them when a client and its listener differ in family.
// That listener can also be a Unix socket.
func parseProxyLine(line string) (netip.Addr, error) {
	text, ended := strings.CutSuffix(line, "\r\n")
	fields := strings.Split(text, " ")
	switch {
	case !ended:
		return netip.Addr{}, errors.New("bad PROXY header: it does not end in CRLF")
	case fields[1] == "UNKNOWN":
		return netip.Addr{}, nil
	case len(fields) != 6 || fields[1] != "TCP4" && fields[1] != "TCP6":
		return netip.Addr{}, errors.New("bad PROXY header: it must have TCP4 or TCP6, two addresses and two ports")
	}
	source, sourceErr := netip.ParseAddr(fields[2])
	_, destinationErr := netip.ParseAddr(fields[3])
	if strings.HasPrefix(fields[3], "unix:") {
		destinationErr = nil
	}
	_, sourcePortErr := strconv.ParseUint(fields[4], 10, 16)
	_, destinationPortErr := strconv.ParseUint(fields[5], 10, 16)
	if err := cmp.Or(sourceErr, destinationErr, sourcePortErr, destinationPortErr); err != nil {
		return netip.Addr{}, fmt.Errorf("bad PROXY header: %w", err)
	}
	return source.Unmap().WithZone(""), nil
}

func mayStartWith(data []byte, signature string) bool {
	n := min(len(data), len(signature))
	return string(data[:n]) == signature[:n]
}
