package explain

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func (x pod) clientRef(name string) resolve.Ref {
	return resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: x.id.Namespace, Name: name}
}

// checkClient returns the pod as an instance of the one OAuthClient that selects it.
func (x pod) checkClient() (caller, bool) {
	x.begin("client")
	client := x.findClient()
	if client == nil {
		return caller{}, false
	}
	d := client.Workload.Descriptor
	self := actor.Actor{Issuer: d.Issuer, Subject: x.id.Subject(d.TrustDomain), Profiles: client.Workload.Profiles.With(profile.ClientInstance)}
	return caller{explainer: x.explainer, client: client, self: self, instance: true, pod: &x}, x.pass("%s selects the pod", client.Ref())
}

// findClient returns the Ready client that selects the pod. If there is none, it records why.
func (x pod) findClient() *resolve.Client {
	if !x.Sees(v1alpha1.KindOAuthClient, x.id.Namespace) {
		x.undecided("you may not list the OAuthClients of %s", x.id.Namespace)
		return nil
	}
	var selected resolve.Selection
	var names []string
	for _, s := range x.candidates() {
		selected = s
		names = append(names, s.Name)
	}
	ref := x.clientRef(selected.Name)
	switch {
	case names == nil:
		x.explainNoClient()
	case len(names) > 1:
		x.fail("SeveralClients", &Fix{Advice: "Have it send the parameter client, and give the same here as --client."},
			"several OAuthClients select the pod: %s", strings.Join(names, ", "))
	case x.hasSidecar() && !selected.OwnKeys:
		o := copyOf[*v1alpha1.OAuthClient](x.explainer, ref)
		o.Spec.Workload.OwnKeys = true
		x.fail("SidecarNeedsOwnKeys", x.applyFix("This lets the key live in the pod, from where it can be copied", o),
			"a sidecar agent needs workload.ownKeys on %s", ref)
	case x.checkReady(ref, v1alpha1.DefaultName, "ClientNotReady"):
		return selected.Client
	}
	return nil
}

// checkNamedClient returns a client that runs no pod here: an OAuthClient, or a foreign one that is named by its ID.
func (x explainer) checkNamedClient() (caller, bool) {
	x.begin("client")
	if strings.HasPrefix(x.ClientID, resolve.RemoteClientPrefix) {
		return x.checkRemoteClient()
	}
	if x.ClientID != "" {
		return x.checkForeignClient()
	}
	ref := x.OAuthClient
	switch {
	case !x.Sees(ref.Kind, ref.Namespace):
		return caller{}, x.undecided("you may not list the OAuthClients of %s", ref.Namespace)
	case x.Objects[ref] == nil:
		return caller{}, x.fail("NoClient", &Fix{Advice: "Check the name, and -n."}, "there is no %s", ref)
	case !x.checkReady(ref, v1alpha1.DefaultName, "ClientNotReady"):
		return caller{}, false
	}
	client := x.Catalog.View().Client(ref.Namespace, ref.Name)
	sample := client.SampleCaller()
	c := caller{explainer: x, client: client, self: sample.Actors[0], instance: sample.Instance}
	if !c.instance {
		c.self.Profiles = client.ActorProfiles()
	}
	return c, x.pass("%s is Ready, and authenticates by %s", ref, client.Document.AuthMethod)
}

// checkForeignClient takes a client to be public and to sign people in, as MCP clients are and do.
func (x explainer) checkForeignClient() (caller, bool) {
	if !x.Sees(v1alpha1.KindAuthorizationServer, "") {
		return caller{}, x.undecided("you may not read which foreign clients the AuthorizationServers accept")
	}
	server := x.serverThat(func(s *resolve.Server) bool { return s.DocumentPolicy(x.ClientID) != nil })
	if server == nil {
		return caller{}, x.fail("NoClient", &Fix{Advice: "An administrator can add its prefix to the server's spec.foreignClients.metadataDocuments."},
			"no AuthorizationServer accepts the client %s", x.ClientID)
	}
	client := &resolve.Client{ID: x.ClientID, Server: server}
	client.Document.AuthMethod = oauth.AuthNone
	client.Document.GrantTypes = []oauth.GrantType{oauth.GrantAuthorizationCode, oauth.GrantRefreshToken}
	x.undecided("%s accepts that ID. The client's document was not fetched, and is taken to describe a public client", client.Server.Ref)
	return caller{explainer: x, client: client, self: actor.Actor{Issuer: client.Server.Issuer, Subject: client.ID}}, true
}

// serverThat returns a server that accepts a client with no OAuthClient, or nil. It prefers the one that has the resource.
func (x explainer) serverThat(accepts func(*resolve.Server) bool) (found *resolve.Server) {
	for _, ref := range x.Refs(v1alpha1.KindAuthorizationServer) {
		server := x.Catalog.View().Server(ref.Name)
		if server != nil && accepts(server) && (found == nil || x.Catalog.View().Resource(ref.Name, x.Resource, "") != nil) {
			found = server
		}
	}
	return found
}

// explainNoClient fails the client step. It looks for the client that was intended: the one asked for, or one that
// shares a name or a service account with the pod.
func (x pod) explainNoClient() bool {
	account := v1alpha1.ObjectName(x.id.ServiceAccount)
	var intended *v1alpha1.OAuthClient
	for _, ref := range x.Refs(v1alpha1.KindOAuthClient) {
		o := x.Objects[ref].(*v1alpha1.OAuthClient)
		listed := o.Spec.Workload != nil && slices.Contains(o.Spec.Workload.ServiceAccounts, account)
		alike := ref.Name == x.id.ServiceAccount || strings.HasPrefix(x.id.Name+"-", ref.Name+"-")
		if ref.Namespace == x.id.Namespace && (ref.Name == x.wanted || x.wanted == "" && (listed || alike && intended == nil)) {
			intended = o.DeepCopy()
		}
	}
	caution := "This makes every pod of the service account " + x.id.ServiceAccount + " an instance"
	if intended == nil {
		o := &v1alpha1.OAuthClient{ObjectMeta: metav1.ObjectMeta{Namespace: x.id.Namespace, Name: cmp.Or(x.wanted, x.id.ServiceAccount)}}
		o.Spec.Workload = &v1alpha1.Workload{ServiceAccounts: []v1alpha1.ObjectName{account}, OwnKeys: x.hasSidecar()}
		return x.fail("NoClient", x.applyFix(caution, o), "no OAuthClient %sin %s selects the pod", strings.TrimLeft(x.wanted+" ", " "), x.id.Namespace)
	}
	ref := x.clientRef(intended.Name)
	selects := func() bool {
		_, ok := x.Catalog.View().Selection(x.id, x.template.Meta.Labels, intended.Name)
		return ok
	}
	spec := cmp.Or(intended.Spec.Workload, &v1alpha1.Workload{})
	accounts := spec.ServiceAccounts
	intended.Spec.Workload = spec
	if !slices.Contains(accounts, account) {
		spec.ServiceAccounts = append(spec.ServiceAccounts, account)
	}
	if x.holdsWith(intended, selects) {
		return x.fail("ServiceAccountNotListed", x.applyFix(caution, intended), "%s selects the service accounts %v, and not %s", ref, accounts, account)
	}
	selector := metav1.FormatLabelSelector(spec.PodSelector)
	fix := &Fix{Advice: "Give the pod the labels " + selector + "."}
	var added metav1.ObjectMeta
	addLabelsFor(&added, spec.PodSelector)
	// A label that the pod has with another value may be in its workload's selector, so that is for a person to change.
	if _, ok := x.Catalog.View().Selection(x.id, labels.Merge(added.Labels, x.template.Meta.Labels), intended.Name); ok {
		maps.DeleteFunc(added.Labels, func(key, _ string) bool { return labels.Set(x.template.Meta.Labels).Has(key) })
		fix = x.patchTemplate(object{"metadata": object{"labels": added.Labels}}, false)
	}
	return x.fail("LabelsNotSelected", fix, "the podSelector of %s, %s, does not match the pod's labels", ref, selector)
}

// checkReady fails the step if an object is not Ready. If the reader may not see all that it depends on, the operator's
// status counts for more than the catalog's verdict.
func (x explainer) checkReady(ref resolve.Ref, server, cause string) bool {
	verdict, _ := x.Catalog.View().Verdict(ref)
	status := x.Condition(ref, v1alpha1.ConditionReady)
	if status != nil && !x.seesClusterObjects(ref.Namespace) {
		switch {
		case status.Status != metav1.ConditionTrue && (verdict.Problem == nil || verdict.Problem.Message != status.Message):
			return x.fail(cause, &Fix{Advice: "The operator judged this by objects that you may not read; an administrator's \"lanyard explain\" can say more."},
				"%s is not Ready (%s): %s", ref, status.Reason, status.Message)
		case status.Status == metav1.ConditionTrue && verdict.Problem != nil:
			return x.undecided("%s is Ready, but depends on objects that you may not read", ref)
		}
	}
	if p := verdict.Problem; p != nil {
		return x.fail(cause, x.fixNotReady(ref, server), "%s is not Ready (%s): %s", ref, p.Reason, p.Message)
	}
	return true
}
