package issuer_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
)

func TestAPodIsToldToRefuseANestedPathWhoseResourceIsGone(t *testing.T) {
	w := newWorld(t, webOnly)
	origin := "http://web." + w.namespace + ".svc"
	await := func(served int, refused ...string) {
		t.Helper()
		w.eventually(func() error {
			serving := w.request().identity().Clients[0].Serving
			if serving == nil {
				return fmt.Errorf("the pod does not serve %s", origin)
			}
			var closed []string
			for _, r := range serving.NotReady {
				closed = append(closed, r.URLs...)
			}
			if len(serving.Resources) != served || !slices.Equal(closed, refused) {
				return fmt.Errorf("the pod serves %+v", serving)
			}
			return nil
		})
	}
	w.declare("ProtectedResource", "web", "{resource: '"+origin+"', servedBy: [web]}")
	await(1)
	outer := &v1alpha1.ProtectedResource{ObjectMeta: metav1.ObjectMeta{Namespace: w.namespace, Name: "web"}}
	status := `{"status": {"nestedPaths": [{"client": "web", "path": "/admin"}, {"client": "other", "path": "/other"}]}}`
	w.must(api.Client.Status().Patch(t.Context(), outer, client.RawPatch(types.MergePatchType, []byte(status))))
	await(1, origin+"/admin")
	w.declare("ProtectedResource", "admin", "{resource: '"+origin+"/admin', servedBy: [web]}")
	await(2)
	w.undeclare("ProtectedResource", "admin")
	await(1, origin+"/admin")

	// guard writes the client's status, as the operator would.
	guard := func(paths ...string) {
		t.Helper()
		web := &v1alpha1.OAuthClient{ObjectMeta: metav1.ObjectMeta{Namespace: w.namespace, Name: "web"}}
		status := `{"status": {"guardedPaths": ["` + strings.Join(paths, `", "`) + `"]}}`
		w.must(api.Client.Status().Patch(t.Context(), web, client.RawPatch(types.MergePatchType, []byte(status))))
	}
	guard("/admin", "/old")
	await(1, origin+"/admin", origin+"/old")
	w.undeclare("ProtectedResource", "web")
	w.declare("ProtectedResource", "web", "{resource: '"+origin+"', servedBy: [web]}")
	w.declare("ProtectedResource", "new", "{resource: '"+origin+"/new', servedBy: [web]}")
	await(2, origin+"/admin", origin+"/old")

	var many []string
	for n := range catalog.MaxClosedPaths + 1 {
		many = append(many, fmt.Sprint("/part-", n))
	}
	guard(many...)
	await(1, origin)
}
