package log

import (
	"context"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

type apiReply = store.StreamInfo

// callAPI makes one attempt at a call on the stream. Its result is never nil, and is empty unless the answer describes the stream.
func (st *Stream) callAPI(ctx context.Context, verb string, request []byte) (*store.StreamInfo, error) {
	info := new(store.StreamInfo)
	return info, st.store.Call(ctx, "STREAM."+verb+"."+st.Name, request, info)
}
