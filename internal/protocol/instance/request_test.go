package instance_test

import (
	"errors"
	"net/url"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

func TestPresented(t *testing.T) { // section 8.2
	const token, typ, exchange = "e30.e30.", "&actor_token_type=" + string(oauth.TypeClientInstance), string(oauth.GrantTokenExchange)
	for query, want := range map[string]error{
		exchange + "&client_instance_assertion=" + token:   instance.ErrMisplaced,
		"password&client_instance_assertion=" + token:      instance.ErrMisplaced,
		"client_credentials&actor_token=" + token + typ:    instance.ErrMisplaced,
		"password&actor_token=" + token + typ:              instance.ErrMisplaced,
		exchange + typ:                                     instance.ErrActorPair,
		exchange + "&actor_token=" + token:                 instance.ErrActorPair,
		exchange + "&actor_token=x" + typ:                  jwt.ErrMalformed,
		"refresh_token&client_instance_assertion=x":        jwt.ErrMalformed,
		exchange + "&actor_token=x&actor_token_type=urn:x": nil,
		"client_credentials":                               nil,
	} {
		form, _ := url.ParseQuery("grant_type=" + query)
		if a, err := instance.Presented(form); a != nil || !errors.Is(err, want) || (err != nil && oauth.AsError(err).Code != oauth.InvalidRequest) {
			t.Errorf("%s: got %v, %v; want %v", query, a, err, want)
		}
	}
	for _, grant := range []oauth.GrantType{"", oauth.GrantAuthorizationCode, oauth.GrantClientCredentials, oauth.GrantRefreshToken, oauth.GrantJWTBearer, oauth.GrantTokenExchange} {
		form := url.Values{"grant_type": {string(grant)}}
		instance.Attach(form, token)
		if a, err := instance.Presented(form); a == nil {
			t.Errorf("%s: %v", grant, err)
		}
	}
}

func TestValidateDescriptors(t *testing.T) { // section 6.1.1
	type descriptor = instance.Descriptor
	for name, edit := range map[string]func(*descriptor){
		"no issuer":                     func(d *descriptor) { d.Issuer = "" },
		"no keys":                       func(d *descriptor) { d.JWKSURI = "" },
		"keys twice":                    func(d *descriptor) { d.JWKS = []byte("{}") },
		"keys over http":                func(d *descriptor) { d.JWKSURI = "http://issuer.test" },
		"a bundle with the syntax uri":  func(d *descriptor) { d.JWKSURI, d.BundleEndpoint, d.SubjectSyntax = "", d.JWKSURI, "uri" },
		"no algorithm":                  func(d *descriptor) { d.Algorithms = []jwt.Algorithm{} },
		"the algorithm none":            func(d *descriptor) { d.Algorithms = []jwt.Algorithm{"ES256", "none"} },
		"a symmetric algorithm":         func(d *descriptor) { d.Algorithms = []jwt.Algorithm{"HS512"} },
		"no SPIFFE scope":               func(d *descriptor) { d.TrustDomain, d.SPIFFEID = "", "" },
		"an ID in another trust domain": func(d *descriptor) { d.TrustDomain = "other.test" },
		"a trust domain with a path":    func(d *descriptor) { d.TrustDomain, d.SPIFFEID = "td.test/app", "" },
	} {
		d := newDescriptor()
		edit(d)
		if err := instance.ValidateDescriptors([]descriptor{*d}); !errors.Is(err, instance.ErrDescriptor) {
			t.Errorf("%s: %v", name, err)
		}
	}
	twice := []descriptor{*newDescriptor(), *newDescriptor()}
	if one, two := instance.ValidateDescriptors(twice[:1]), instance.ValidateDescriptors(twice); one != nil || !errors.Is(two, instance.ErrDescriptor) {
		t.Errorf("once: %v; twice: %v", one, two)
	}
}

func TestEndorses(t *testing.T) {
	for syntax, want := range map[string]error{"": nil, "uri": nil, "spiffe": svid.ErrOutside, "future": instance.ErrSubjectSyntax} {
		d := instance.Descriptor{SubjectSyntax: syntax, TrustDomain: "other.test"}
		if err := d.Endorses(subject); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", syntax, err, want)
		}
	}
}
