package web

// LastEventID returns the id with which an EventSource resumes, or "". A polyfill
// puts it in the query, because the header would cost it a CORS preflight.
func (x *Exchange) LastEventID() string {
	if id := x.Request.Header.Peek("Last-Event-ID"); len(id) > 0 {
		return string(id)
	}
	id, _ := x.Query("lastEventId")
	return id
}
