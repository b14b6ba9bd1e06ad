// Package login tests a gateway together with an application's own login:
// identity providers, a back end that decides, removing a user, and webhooks.
// The provider and the back end are local servers that also stall, fail and
// answer nonsense.
package login
