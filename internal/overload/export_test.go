package overload

// Weight is what a caller counts for in this process.
func Weight(name string) int64 {
	process.mu.Lock()
	defer process.mu.Unlock()
	if p := process.peers[name]; p != nil {
		return p.weight.Load()
	}
	return 0
}

// LiftCeiling undoes what a test that was short of memory has left.
func LiftCeiling() { process.ceiling.Store(nil) }
