package dev

import (
	"errors"
	"os"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/fetch"
)

// ReplaceServer starts the default server anew with an empty store, as in a new pod, while the agent runs on.
func (e *Env) ReplaceServer() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	s := &runningServer{name: v1alpha1.DefaultName, fetcher: fetch.New(fetch.Options{}), tasks: e.newTasks()}
	err := errors.Join(e.servers[s.name].stop(), os.RemoveAll(e.storeDir(s.name)))
	e.servers[s.name] = s
	if err := errors.Join(err, e.open(s)); err != nil {
		return err
	}
	return e.serve(s)
}
