//go:build !linux

package loop

func (*Server) deferAccepts() {}
