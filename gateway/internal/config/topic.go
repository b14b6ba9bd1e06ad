package config

import "time"

// Topic is a rule for the topics that Match matches: one [[topic]] table of the settings file.
// A field that is nil or zero is not set. Each comes from the first matching rule that sets it, and then from the flags.
type Topic struct {
	// Match is a glob.
	Match string `flag:"match" json:"match"`

	History     *bool         `flag:"history" json:"history,omitzero"`
	HistorySize int           `flag:"history-size" json:"history-size,omitzero"`
	HistoryTTL  time.Duration `flag:"history-ttl" as:"retention" json:"history-ttl,omitzero"`
	// MaxHistoryBytes gives the topics a pool of their own.
	MaxHistoryBytes int `flag:"max-history-bytes" as:"capacity" json:"max-history-bytes,omitzero"`

	Presence *bool `flag:"presence" json:"presence,omitzero"`
	// Latest gives a subscriber the current value at once, and lets a newer value replace one that has not been sent.
	Latest *bool `flag:"latest" json:"latest,omitzero"`
	// Wildcards lets clients receive the topics through a pattern.
	Wildcards  *bool          `flag:"wildcards" json:"wildcards,omitzero"`
	BatchDelay *time.Duration `flag:"batch-delay" min:"0s" max:"10s" json:"batch-delay,omitzero"`
}
