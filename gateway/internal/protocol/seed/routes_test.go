package seed

import (
	"net/netip"
	"strings"
	"testing"
)

func TestOnlyTheInternetIsPublic(t *testing.T) {
	for want, addresses := range map[bool]string{
		true: "1.2.3.4 100.128.0.1 172.32.0.1 ::ffff:1.2.3.4 2600::1 64:ff9b::102:304",
		false: "0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 127.0.0.1 127.9.9.9 169.254.0.1 172.16.0.1 192.0.0.1 192.168.0.1 " +
			"198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:127.0.0.1 ::ffff:10.0.0.1 64:ff9b::a00:1 " +
			"64:ff9b:1::1 2001::1 2001:db8::1 2002:7f00:1:: fc00::1 fe80::1 fe80::1%eth0 fec0::1 ff02::1",
	} {
		for text := range strings.FieldsSeq(addresses) {
			target := netip.AddrPortFrom(netip.MustParseAddr(text), 443).String()
			if public := refuseNonPublic("tcp", target, nil) == nil; public != want {
				t.Errorf("%s: public is %v", text, public)
			}
		}
	}
}

func TestURLsAreSelfListedOrNeither(t *testing.T) {
	routes, err := NewRoutes([]string{"https://me.example/chat"}, []string{"wss://b.example/seed?queues=1", "http://c.example:8080"})
	if err != nil {
		t.Fatal(err)
	}
	for want, urls := range map[string]string{
		"self":   "wss://me.example/chat wss://ME.example:443/chat/seed/ ws://dialled.example/seed wss://dialled.example?queues=1",
		"listed": "https://b.example/seed/ wss://B.example:443/seed?access_token=t ws://c.example:8080 ws://c.example:8080/any",
		"neither": "wss://me.example wss://me.example/other wss://me.example:444/chat ws://dialled.example/seed-kt " +
			"ws://b.example/seed wss://b.example wss://b.example/seeds wss://b.example/seed/../x wss://b.example.evil.example/seed " +
			"wss://b.example@evil.example/seed wss://user@b.example/seed ws://c.example c.example:8080",
	} {
		for url := range strings.FieldsSeq(urls) {
			got := "neither"
			if routes.isSelf(url, dialledAddress("Dialled.example", "/seed")) {
				got = "self"
			} else if _, err := routes.route(url); err == nil {
				got = "listed"
			}
			if got != want {
				t.Errorf("%s is %s, want %s", url, got, want)
			}
		}
	}
}

func TestABadURLIsNamedByItsPlaceAndNotQuoted(t *testing.T) {
	for _, bad := range []string{"b.example?token=secret", "wss://user:secret@b.example"} {
		urls := []string{"wss://a.example", bad}
		_, public := NewRoutes(urls, nil)
		_, allowed := NewRoutes(nil, urls)
		for flag, err := range map[string]error{"--public-url": public, "--forward-allow": allowed} {
			if err == nil || !strings.HasPrefix(err.Error(), flag+": URL 2 ") || strings.Contains(err.Error(), "secret") {
				t.Errorf("%s %s: %v", flag, bad, err)
			}
		}
	}
}

func TestALookAlikeHostIsNotListed(t *testing.T) {
	routes, err := NewRoutes(nil, []string{"ws://signal.example"})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := routes.route("ws://s\u0130gnal.example"); err == nil { // whose lower case is the listed name
		t.Fatal("it would be dialled")
	}
}
