package agent

import (
	"sync"
	"sync/atomic"
	"time"
)

// edition is one version of all the cluster's routes. An answer to any pod that names it confirms what the others
// were told under it, so a node asks the issuer no more often than one busy pod would.
type edition struct {
	version   string
	confirmed atomic.Pointer[time.Time]
}

// age is the time since t, or since the edition was confirmed if that is later. The edition may be nil.
func (e *edition) age(t time.Time) time.Duration {
	if e == nil {
		return time.Since(t)
	}
	return min(time.Since(t), time.Since(*e.confirmed.Load()))
}

// editions holds the one that the issuer named last.
type editions struct {
	mu   sync.Mutex
	last *edition
}

// confirm takes the version in the answer to a question that was asked at the given time. An issuer may name none.
func (es *editions) confirm(version string, asked time.Time) *edition {
	if version == "" {
		return nil
	}
	es.mu.Lock()
	defer es.mu.Unlock()
	if es.last == nil || es.last.version != version {
		es.last = &edition{version: version}
	} else if asked.Before(*es.last.confirmed.Load()) {
		return es.last
	}
	es.last.confirmed.Store(&asked)
	return es.last
}
