package seed

import "github.com/signalbox-gateway/signalbox/codec/jsonscan"

// The responses to requests that succeed.
const (
	Accepted = `{"type":"response","response":{"status":true}}`
	Versions = `{"type":"response","response":{"v":0,"queues":0,"forwarding":0}}`
	// Forwarded has its status twice: the feature's text puts it at the top, and the web client reads it inside.
	Forwarded = `{"type":"response","response":{"status":true},"status":true}`
)

// AppendRefusal appends the response to a request of type t that failed.
func AppendRefusal(dst []byte, t Type, cause error) []byte {
	dst = append(dst, `{"type":"response","response":{"status":false,"error":`...)
	dst = jsonscan.AppendString(dst, cause.Error())
	if t == Forward {
		return append(dst, `},"status":false}`...)
	}
	return append(dst, `}}`...)
}

// AppendNew appends the event that carries a queue's message, which is a JSON object.
func AppendNew(dst, message []byte) []byte {
	dst = append(dst, `{"type":"event","event":{"type":"new","message":`...)
	return append(append(dst, message...), `}}`...)
}

// AppendWait appends the event that ends a queue's history.
func AppendWait(dst []byte, queue string) []byte {
	dst = append(dst, `{"type":"event","event":{"type":"wait","queueId":`...)
	return append(jsonscan.AppendString(dst, queue), `}}`...)
}

// AppendDeleted appends the event that ends a subscription because its queue has been deleted.
func AppendDeleted(dst []byte, queue string) []byte {
	dst = append(dst, `{"type":"event","event":{"type":"deleted","queueId":`...)
	return append(jsonscan.AppendString(dst, queue), `}}`...)
}

// AppendDisconnected appends the event that reports the loss of another server, with a cause unless that is empty.
func AppendDisconnected(dst []byte, url, cause string) []byte {
	dst = jsonscan.AppendString(append(dst, `{"type":"event","event":{"type":"disconnected","url":`...), url)
	if cause != "" {
		dst = jsonscan.AppendString(append(dst, `,"error":`...), cause)
	}
	return append(dst, `}}`...)
}

// AppendForward appends another server's message, which is JSON, in its envelope.
func AppendForward(dst []byte, url string, message []byte) []byte {
	dst = jsonscan.AppendString(append(dst, `{"type":"forward","url":`...), url)
	return append(append(append(dst, `,"forward":`...), message...), '}')
}
