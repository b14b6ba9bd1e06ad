// Package shares tests that one user cannot use up what all users share. Each
// test makes one pool small, and leaves the bounds on a user at their defaults.
package shares
