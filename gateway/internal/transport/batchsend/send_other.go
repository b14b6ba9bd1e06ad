//go:build !linux

package batchsend

import "errors"

var errLinuxOnly = errors.New("only Linux has it")

// NewUring fails on this system.
func NewUring() (Sender, error) { return nil, errLinuxOnly }

// NewAIO fails on this system.
func NewAIO() (Sender, error) { return nil, errLinuxOnly }
