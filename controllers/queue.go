package controllers

import (
	"context"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"k8s.io/utils/clock"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
)

// queue wakes a controller for what no watch tells it: a new verdict, or a key that is due. Until the controller
// starts it drops everything, since a controller begins with every object.
type queue struct {
	clock clock.WithDelayedExecution
	// all lists the controller's objects.
	all func(context.Context) []reconcile.Request

	mu     sync.Mutex // covers all below
	work   workqueue.TypedRateLimitingInterface[reconcile.Request]
	alarms map[types.NamespacedName]clock.Timer
}

func (o *Operator) newQueue(list client.ObjectList) *queue {
	return &queue{clock: o.options.Clock, alarms: map[types.NamespacedName]clock.Timer{}, all: func(ctx context.Context) []reconcile.Request {
		var requests []reconcile.Request
		list := list.DeepCopyObject().(client.ObjectList)
		err := o.cached.List(ctx, list, client.UnsafeDisableDeepCopy)
		if err == nil {
			err = meta.EachListItem(list, func(item runtime.Object) error {
				requests = append(requests, reconcile.Request{NamespacedName: client.ObjectKeyFromObject(item.(client.Object))})
				return nil
			})
		}
		if err != nil && ctx.Err() == nil {
			o.options.Log.Error("listing the objects to reconcile", "error", err)
		}
		return requests
	}}
}

// Start makes the queue a source of its controller.
func (q *queue) Start(_ context.Context, work workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.work = work
	return nil
}

func (q *queue) String() string { return "verdicts and alarms" }

func (q *queue) wake(requests ...reconcile.Request) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.work == nil {
		return
	}
	for _, request := range requests {
		q.work.Add(request)
	}
}

// wakeAt replaces an object's alarm. The zero time sets none.
func (q *queue) wakeAt(request reconcile.Request, due time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if alarm := q.alarms[request.NamespacedName]; alarm != nil {
		alarm.Stop()
		delete(q.alarms, request.NamespacedName)
	}
	if work := q.work; !due.IsZero() {
		q.alarms[request.NamespacedName] = q.clock.AfterFunc(due.Sub(q.clock.Now()), func() { work.Add(request) })
	}
}
