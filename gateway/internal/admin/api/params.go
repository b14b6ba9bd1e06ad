package api

import (
	"errors"
	"net/http"

	"github.com/signalbox-gateway/signalbox/gateway/internal/transport/web"
)

var paging = web.Params{Once: []string{"limit", "after"}}

// readParams is the parameters of each GET, by path.
var readParams = map[string]web.Params{
	"/topics":       paging,
	"/queues":       paging,
	"/revocations":  paging,
	"/history/NAME": {Once: []string{"limit", "after", "epoch", "reverse"}},
	"/events":       {Once: []string{"last", "last_event_id", "lastEventId", "presence"}, Repeatable: []string{"pattern", "topic"}},
}

// deleteParams is the same for each DELETE. Any other call takes none.
var deleteParams = map[string]web.Params{"/history/NAME": {Once: []string{"offset"}}}

// checkParams refuses what a call would ignore, since its caller means something else than the call would do.
func checkParams(x *web.Exchange, path string) error {
	if x.Method() == http.MethodGet {
		return x.CheckQuery(readParams[path])
	}
	if x.Method() == http.MethodDelete && x.HasBody() {
		return errors.New("a DELETE takes no body: its URL says what it deletes")
	}
	if err := x.CheckUnconditional(); err != nil {
		return err
	}
	if x.Method() == http.MethodDelete {
		return x.CheckQuery(deleteParams[path])
	}
	return x.CheckQuery(web.Params{})
}
