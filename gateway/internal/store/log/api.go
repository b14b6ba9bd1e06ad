package log

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/signalbox-gateway/signalbox/gateway/internal/store"
)

// apiReply holds the parts of JetStream's answers that the store reads.
type apiReply struct {
	Error *jetstream.APIError `json:"error"`
	Seq   uint64              `json:"seq"`

	Config  jetstream.StreamConfig `json:"config"`
	State   jetstream.StreamState  `json:"state"`
	Cluster *jetstream.ClusterInfo `json:"cluster"`
	Now     time.Time              `json:"ts"`
	Total   int                    `json:"total"` // of the subjects that match a filter

	Message struct {
		Seq     uint64    `json:"seq"`
		Subject string    `json:"subject"`
		Header  []byte    `json:"hdrs"`
		Data    []byte    `json:"data"`
		Time    time.Time `json:"time"`
	} `json:"message"`
}

func (st *Stream) callAPI(ctx context.Context, verb string, request []byte) (*apiReply, error) {
	answer, err := st.store.Request(ctx, &nats.Msg{Subject: st.store.API("STREAM." + verb + "." + st.Name), Data: request})
	if err != nil {
		return &apiReply{}, err
	}
	return decodeReply(answer)
}

func decodeReply(answer *nats.Msg) (*apiReply, error) {
	reply := new(apiReply)
	if err := json.Unmarshal(answer.Data, reply); err != nil {
		return reply, fmt.Errorf("%w: unreadable answer: %w", store.ErrUnavailable, err)
	}
	if reply.Error != nil {
		return reply, store.Classify(reply.Error)
	}
	return reply, nil
}
