package main

import (
	"github.com/signalbox-gateway/signalbox/cmd/signalbox/internal/settings"
	"github.com/signalbox-gateway/signalbox/gateway"
)

func limitFlags(l *gateway.Limits) settings.Group {
	return settings.Group{Title: "Limits", Flags: []settings.Flag{
		settings.Count(&l.PacketChars, "max-packet-chars", "Characters in a client's message, outside Icepeak."),
		settings.Count(&l.TopicChars, "max-topic-chars", "Characters in a topic of the peers protocol, and of no other."),
		settings.Count(&l.RoomChars, "max-room-chars", "Characters in any other topic, pattern, queue id or subscriber id."),
		settings.Count(&l.JSONDepth, "max-json-depth", "Nesting of JSON. It can only be lowered."),
		settings.Size(&l.HeadBytes, "max-head-bytes", "An HTTP request's head."),
		settings.Size(&l.BodyBytes, "max-body-bytes", "The body of an Icepeak PUT or a back-end API call."),
		settings.Count(&l.Subscriptions, "max-subscriptions", "Subscriptions of one client."),
		settings.Count(&l.TotalSubscriptions, "max-total-subscriptions", "Subscriptions on this node."),
		settings.Count(&l.Patterns, "max-patterns", "Patterns on this node."),
		settings.Count(&l.MessageRate, "max-message-rate", "Messages a second from one client."),
		settings.Count(&l.MessageBurst, "max-message-burst", "Messages from one client before the rate applies."),
		settings.Size(&l.PendingBytes, "max-pending-bytes", "Output waiting for one client."),
		settings.Size(&l.TotalPendingBytes, "max-total-pending-bytes", "Output waiting for all clients, and likewise their incomplete input and their polling mailboxes."),
		settings.Size(&l.QueueBytes, "max-queue-bytes", "Work waiting for one event loop, engine or NATS."),
		settings.Count(&l.Connections, "max-connections", "Connections to this node.").ByDefault("what ulimit -n allows"),
		settings.Count(&l.AddressConnections, "max-address-connections", "Connections from one client address; 0, the default, is no limit."),
		settings.Count(&l.Handshakes, "max-handshakes", "TLS handshakes in progress."),
		settings.Count(&l.PollingSubscribers, "max-polling-subscribers", "Polling subscribers whose mailboxes this node holds."),
		settings.Count(&l.UserConnections, "max-user-connections", "Connections of one user (a token's sub) to this node, and likewise polling subscribers."),
		settings.Count(&l.UserShare, "max-user-share", "The percentage that one user may hold of each limit that all users share."),
	}}
}
