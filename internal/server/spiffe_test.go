package server_test

import (
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/server/grant"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
)

const (
	appOne  = "spiffe://mesh.test/app/one"
	appTwo  = "spiffe://mesh.test/app/two"
	anySVID = "spiffe: {id: 'spiffe://mesh.test/app/*', instanceIssuer: spire}, grantTypes: [client_credentials, token_exchange, refresh_token]"
)

// withSVID authenticates a request as the workload with a SPIFFE ID.
func (w *world) withSVID(method, id string) func(*request) {
	return func(r *request) {
		if method == "spiffe_x509" {
			r.certificate = w.spireCA.SVID(id)
			return
		}
		r.form.Set("client_assertion_type", assertionSVID)
		r.clientAssertion = w.jwt(w.spire, "JWT", spireIssuer, id, w.issuer(), time.Minute)
	}
}

func TestAnUnknownAuthorityFetchesTheKeysAgainAtALimitedRate(t *testing.T) {
	w := newWorld(t)
	w.admitForeign()
	// Each case sets up a party whose keys are at url, and returns its request with a credential of an authority.
	type ask func(*jwttest.Certificate) *request
	foreign := func(document object) *party {
		p := w.partner(document.With(object{"instance_issuers": nil}), nil)
		p.issuerKey, p.key = nil, nil
		return p
	}
	declareSPIRE := func(url string) {
		w.declare("InstanceIssuer", "spire", "{trustDomain: mesh.test, external: {issuer: 'spiffe://mesh.test', subjectSyntax: spiffe, "+
			"keys: {spiffeBundleEndpoint: '"+url+"', caBundle: {{quote .WebCA}} }}}")
	}
	asBundle := func(ca *jwttest.Certificate) any { return ca.Bundle(w.spire) }
	asKeySet := func(ca *jwttest.Certificate) any { return ca.Key.Set() }
	for name, c := range map[string]struct {
		publish func(*jwttest.Certificate) any
		setUp   func(url string) ask
		code    string
		cause   error
	}{
		"spiffe_x509": {asBundle, func(url string) ask {
			declareSPIRE(url)
			app := w.app("{authMethod: spiffe_x509, " + anySVID + "}")
			return func(ca *jwttest.Certificate) *request { return app.self("resource", news).with(over(ca.SVID(appOne))) }
		}, badClient, svid.ErrCertificate},
		"the certificate of a raw JWT-SVID": {asBundle, func(url string) ask {
			declareSPIRE(url)
			return func(ca *jwttest.Certificate) *request {
				r := rawSVID(w, meshWorkload).with(over(ca.SVID(meshWorkload)))
				r.clientAssertion = w.runner().self().clientAssertion
				return r
			}
		}, badRequest, svid.ErrCertificate},
		"a self-signed certificate": {asKeySet, func(url string) ask {
			p := foreign(object{"token_endpoint_auth_method": "self_signed_tls_client_auth", "jwks_uri": url})
			return func(ca *jwttest.Certificate) *request { return p.self("resource", news).with(over(ca)) }
		}, badClient, certbound.ErrKey},
		"a client assertion with no kid": {asKeySet, func(url string) ask {
			p := foreign(object{"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": url})
			return func(ca *jwttest.Certificate) *request {
				p.clientKey = ca.Key
				return p.self("resource", news).with(func(r *request) { r.clientAssertion.header["kid"] = nil })
			}
		}, badClient, jwt.ErrSignature},
		"a trusted issuer's token with no kid": {asKeySet, func(url string) ask {
			w.editServer(func(o *v1alpha1.AuthorizationServer) {
				o.Spec.TrustedIssuers[0].Keys = &v1alpha1.Keys{JWKSURI: v1alpha1.HTTPSURL(url), CABundle: v1alpha1.PEM(w.webCA())}
			})
			return func(ca *jwttest.Certificate) *request {
				user := w.userToken(clientID("shop/gateway"))
				user.key, user.header["kid"] = ca.Key, nil
				return w.gateway().exchange(user.sign(), typeID, "resource", news)
			}
		}, badRequest, jwt.ErrSignature},
	} {
		t.Run(name, func(t *testing.T) {
			path := "/keys/" + jwt.NewID()
			var fetches atomic.Int32
			var current atomic.Pointer[jwttest.Certificate]
			w.pages.Store(path, http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) {
				fetches.Add(1)
				rw.Header().Set("Cache-Control", "max-age=3600")
				_, _ = rw.Write(jwttest.JSON(t, c.publish(current.Load())))
			}))
			ask := c.setUp(w.web.URL + path)
			current.Store(jwttest.NewCA(t))
			old := current.Load()
			ask(old).send(t).ok()

			current.Store(jwttest.NewCA(t))
			start := w.now()
			ask(current.Load()).send(t).ok()
			ask(old).send(t).refused(c.code, c.cause)
			for range 10 {
				ask(jwttest.NewCA(t)).send(t).refused(c.code, c.cause)
			}
			if most := 2 + int32(w.now().Sub(start)/(10*time.Second)); fetches.Load() > most {
				t.Errorf("the keys were fetched %d times, want at most %d", fetches.Load(), most)
			}
		})
	}
}

func TestARevokedSPIFFEIDIsCutOffFromItsClient(t *testing.T) {
	for _, method := range []string{"spiffe_jwt", "spiffe_x509"} {
		t.Run(method, func(t *testing.T) {
			w := newWorld(t)
			app := w.app("{authMethod: " + method + ", " + anySVID + "}")
			one, two := w.withSVID(method, appOne), w.withSVID(method, appTwo)
			sibling := app.self("resource", news).with(one).send(t).token()
			own := app.self("resource", news).with(two).send(t).token()
			exchanged := w.pod("shop/orders").exchange(own, typeAccess, "resource", news).send(t).token()
			keyed := *app
			keyed.key = w.newKey()
			delegated := keyed.exchange(w.userToken(app.clientID).sign(), typeID, "resource", news).with(two).send(t)
			f := w.follow()

			w.declare("InstanceRevocation", "bank/two", "{subject: '"+appTwo+"'}")
			w.declare("InstanceRevocation", "shop/two", "{subject: '"+appTwo+"', instanceIssuer: fleet}")
			w.introspect(t, own).active()

			w.declare("InstanceRevocation", "shop/two", "{subject: '"+appTwo+"', instanceIssuer: spire}")
			for _, r := range []*request{app.self("resource", news), app.request("/introspect", "token", sibling), app.request("/revoke", "token", sibling)} {
				r.with(two).send(t).refused(badClient, revocation.ErrPartyRevoked)
			}
			f.catchUp()
			for name, token := range map[string]string{"its own token": own, "one that came of it": exchanged, "its token for a user": delegated.token()} {
				w.introspect(t, token).inactive(revocation.ErrPartyRevoked)
				f.expect(true, name, token)
			}
			keyed.refresh(delegated.text("refresh_token")).with(one).send(t).refused(badGrant, revocation.ErrPartyRevoked)
			f.expect(false, "its sibling's token", sibling)
			w.introspect(t, sibling).active()
			app.self("resource", news).with(one).send(t).ok()

			w.remove("InstanceRevocation", "shop/two")
			w.advance(time.Minute)
			w.introspect(t, own).inactive(revocation.ErrIssuedBeforeRevocation)
			w.introspect(t, app.self("resource", news).with(two).send(t).token()).active()
		})
	}
}

func TestRevokingASPIFFEIDEndsWhatAnotherNamespaceGotOfItsToken(t *testing.T) {
	w := newWorld(t)
	app := w.app("{authMethod: spiffe_jwt, " + anySVID + "}")
	w.declare("ProtectedResource", "bank/payments", "{resource: '"+payments+"', servedBy: [payments], allowBearer: true, scopes: [pay], "+
		"access: [{clients: [{namespace: shop, name: app}], requireInstance: false}, {clients: [{name: payments}], as: [Delegate]}]}")
	own := app.self("resource", payments).with(w.withSVID("spiffe_jwt", appTwo)).send(t).token()
	bank := w.pod("bank/payments")
	exchanged := bank.exchange(own, typeAccess, "resource", payments).send(t).token()
	f := w.follow()

	w.declare("InstanceRevocation", "shop/two", "{subject: '"+appTwo+"'}")
	bank.request("/introspect", "token", exchanged).send(t).inactive(revocation.ErrPartyRevoked)
	f.catchUp()
	f.expect(true, "the token", exchanged)
}

func TestARevokedSPIFFEIDIsRefusedByTLSClientAuth(t *testing.T) {
	w := newWorld(t)
	app := w.app("{authMethod: tls_client_auth, tlsClient: {uri: '" + appOne + "'}}")
	ask := func() answer { return app.self("resource", news).with(over(w.clientCA.SVID(appOne))).send(t) }
	token := ask().token()
	w.declare("InstanceRevocation", "shop/one", "{subject: '"+appOne+"'}")
	ask().refused(badClient, revocation.ErrPartyRevoked)
	w.introspect(t, token).inactive(revocation.ErrPartyRevoked)
}

func TestATokenPassesThroughALimitedNumberOfSPIFFEIDs(t *testing.T) {
	w := newWorld(t)
	app := w.app("{authMethod: spiffe_jwt, " + anySVID + "}")
	app.key = w.newKey()
	token := app.self("resource", news).with(w.withSVID("spiffe_jwt", appOne)).send(t).token()
	exchange := func(id string) answer {
		return app.exchange(token, typeAccess, "resource", news).with(w.withSVID("spiffe_jwt", id)).send(t)
	}
	w.editClient("shop/app", func(o *v1alpha1.OAuthClient) { o.Spec.GrantTypes = o.Spec.GrantTypes[:2] }) // Refresh tokens have a limit too.
	for n := range 15 {
		token = exchange(appOne + strconv.Itoa(n)).token()
	}
	exchange(appOne).ok()
	exchange(appTwo).refused(badRequest, grant.ErrTooManySVIDs)
}

func TestSVIDRefusalsSayWhatToChange(t *testing.T) {
	w := newWorld(t)
	raw := func(change func(*request)) *request {
		r := rawSVID(w, meshWorkload).with(change)
		r.clientAssertion = w.runner().self().clientAssertion
		return r
	}
	const sibling, stranger = "spiffe://mesh.test/runner/two", "spiffe://other.test/runner/one"
	noIssuer := w.userToken(clientID("shop/gateway")).set(object{"iss": nil}).sign()
	for name, c := range map[string]struct {
		request *request
		want    string
	}{
		"a sibling's certificate":      {raw(over(w.spireCA.SVID(sibling))), "IDs differ: the certificate has " + sibling + " and the JWT-SVID " + meshWorkload},
		"another domain's certificate": {raw(over(w.spireCA.SVID(stranger))), "IDs differ: the certificate has " + stranger},
		"an assertion with no iss":     {raw(inAssertion(object{"iss": nil})), "has no iss; for a JWT-SVID, SPIRE's jwt_issuer sets one"},
		"a subject token with no iss":  {w.gateway().exchange(noIssuer, typeJWT, "resource", news), "has no iss"},
	} {
		if got := c.request.send(t).text("error_description"); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q in it", name, got, c.want)
		}
	}
}
