package history

import (
	"slices"

	stored "github.com/signalbox-gateway/signalbox/gateway/internal/store/history"
	"github.com/signalbox-gateway/signalbox/gateway/internal/topic/hub"
)

// labels remembers the last texts that a feed has made. In a record of many topics, most publications need the same.
type labels struct {
	epoch stored.Epoch
	name  string

	places []place // of form, with 0 for the feed's own serial
	form   *hub.IDForm
}

func (l *labels) nameOf(epoch stored.Epoch) string {
	if epoch != l.epoch || l.name == "" {
		l.epoch, l.name = epoch, epoch.String()
	}
	return l.name
}

// formOf is like the function of that name, and may change places.
func (l *labels) formOf(places []place, partition int, topic string) *hub.IDForm {
	if len(places[partition].lags) > 0 {
		return formOf(places, partition, topic)
	}
	places[partition].serial = 0 // the form has a hole there
	if !slices.EqualFunc(places, l.places, place.equal) {
		l.places, l.form = append(l.places[:0], places...), formOf(places, partition, topic)
	}
	return l.form
}
