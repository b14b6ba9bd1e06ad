// Package console serves the two web pages: the playground, where a newcomer
// tries each protocol, and the operator's dashboard. They are plain files under
// pages, embedded as they are, so building needs no Node.
package console

import (
	"embed"
	"errors"
	"net/http"
	"path"
	"strings"

	"github.com/bytedance/sonic"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

//go:embed pages
var pages embed.FS

// policy lets a page use its own origin and nothing else. With Trusted Types
// required and none allowed, the browser refuses to parse any string as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// contentTypes is fixed, because package mime would ask the host's own tables.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

var errNotFound = errors.New("nothing is served at this path")

// Setup is what the playground needs to know of its gateway.
type Setup struct {
	// Protocols is those that are on, by their names in --protocols.
	Protocols []string `json:"protocols"`
	// Tokens says that authorisation is on.
	Tokens bool `json:"tokens"`
}

// Playground returns the route for / and /console/... on a public listener.
func Playground(setup Setup) *web.Route {
	return &web.Route{Access: web.Anyone, Request: site("playground", func() ([]byte, error) { return sonic.ConfigStd.Marshal(setup) })}
}

// site serves one folder of pages, the common folder, and the page's JSON.
func site(name string, data func() ([]byte, error)) func(*web.Exchange) {
	return func(x *web.Exchange) {
		header := &x.Response.Header
		header.Set("Content-Security-Policy", policy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-cache")

		file, _ := strings.CutPrefix(x.Path, "/console/")
		if x.Path == "/" {
			file = name + "/index.html"
		}
		switch folder := path.Dir(file); {
		case folder != name && folder != "common":
			x.Error(http.StatusNotFound, errNotFound)
		case !x.Allow(http.MethodGet, http.MethodHead):
		case file == name+"/data.json":
			if body, err := data(); err != nil {
				x.Error(http.StatusInternalServerError, err)
			} else {
				x.JSON(http.StatusOK, body)
			}
		default:
			if body, err := pages.ReadFile("pages/" + file); err != nil {
				x.Error(http.StatusNotFound, errNotFound)
			} else {
				header.SetContentType(contentTypes[path.Ext(file)])
				x.Response.SetBodyRaw(body)
			}
		}
	}
}
