package icepeak

// Unavailable returns the 503 reply to a subscribe that could not be judged, and is worth sending again.
func Unavailable(paths []string, cause error) []byte {
	return refusalEnd(append(refusalStart(Subscribe, 503, cause.Error()), "null"...), paths)
}
