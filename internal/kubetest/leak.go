package kubetest

import "go.uber.org/goleak"

// InformerLeak excuses what controller-runtime's metadata informers leave behind if they stop with an event unread.
func InformerLeak() goleak.Option {
	return goleak.IgnoreTopFunction("k8s.io/apimachinery/pkg/watch.(*filteredWatch).loop")
}
