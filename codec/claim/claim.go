// Package claim defines the payload of the JSON Web Tokens that a gateway accepts.
// Marshal a [Set] to mint a token, with any JWT library.
package claim

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/golang-jwt/jwt/v5"
)

// IcepeakVersion is the only version of the "icepeak" claim.
const IcepeakVersion = 1

// Set is a token's payload. A token without one of the two claims gets nothing that the claim governs.
type Set struct {
	jwt.RegisteredClaims

	Signalbox *Signalbox `json:"signalbox,omitempty"`
	Icepeak   *Icepeak   `json:"icepeak,omitempty"`
	// Info is any JSON about the user. Others see it in the user's publications and in presence.
	Info json.RawMessage `json:"info,omitempty"`
	// Channel is the topic that a Centrifuge subscription token grants. A token that has it is good for nothing else.
	Channel string `json:"channel,omitempty"`
}

// Signalbox grants topics and queue ids, by Redis-style glob.
type Signalbox struct {
	Subscribe []string `json:"subscribe,omitempty"`
	Publish   []string `json:"publish,omitempty"`
	// Admin grants every topic, patterns and the back-end API, but no part of the Icepeak document.
	Admin bool `json:"admin,omitempty"`
}

// Icepeak grants parts of the Icepeak document.
type Icepeak struct {
	Version   int    `json:"version"`
	Whitelist []Rule `json:"whitelist"`
}

// Rule grants every path that starts with the keys of Prefix. An empty prefix is the whole document.
type Rule struct {
	Prefix []string `json:"prefix"`
	Modes  []Mode   `json:"modes"`
}

// Mode is a kind of access to the Icepeak document.
type Mode string

// The modes of a [Rule]. Neither implies the other.
const (
	Read  Mode = "read"
	Write Mode = "write"
)

// Check reports what makes the claim unusable. Its errors quote no text from the claim.
func (c *Icepeak) Check() error {
	if c.Version != IcepeakVersion {
		return fmt.Errorf("version must be %d", IcepeakVersion)
	}
	for _, rule := range c.Whitelist {
		// A misspelled key must not read as the empty prefix, which grants everything.
		if rule.Prefix == nil {
			return errors.New(`a whitelist entry has no "prefix"`)
		}
		for _, mode := range rule.Modes {
			if mode != Read && mode != Write {
				return errors.New(`a mode is neither "read" nor "write"`)
			}
		}
	}
	return nil
}
