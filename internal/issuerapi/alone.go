package issuerapi

// AloneAtServer returns those of a pod's clients that are its only one at their server. A call that names no client can go
// only as one of them.
func AloneAtServer[C any](clients []C, serverOf func(C) string) []C {
	counts := map[string]int{}
	for _, c := range clients {
		counts[serverOf(c)]++
	}
	var alone []C
	for _, c := range clients {
		if counts[serverOf(c)] == 1 {
			alone = append(alone, c)
		}
	}
	return alone
}
