package seed

import "github.com/signalbox-gateway/signalbox/codec/jsonscan"

// AppendDeleted appends the event that ends a subscription because its queue has been deleted.
func AppendDeleted(dst []byte, queue string) []byte {
	dst = append(dst, `{"type":"event","event":{"type":"deleted","queueId":`...)
	return append(jsonscan.AppendString(dst, queue), `}}`...)
}
