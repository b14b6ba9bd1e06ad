// Package interop tests the gateway and its pages in a real browser, with real
// third-party clients. Each test starts a gateway and has Node play one of the
// functions under scenarios against it in Chromium.
//
// It needs node, chromium, nginx and caddy, and `npm ci` in this folder and in koshare.
package interop
