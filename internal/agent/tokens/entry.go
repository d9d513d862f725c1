package tokens

import (
	"container/list"
	"crypto/sha256"
	"encoding/base64"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/follower"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

const (
	// maxLifetime bounds the life that a server may claim for a cached token.
	maxLifetime = 24 * time.Hour
	// replaceEvery paces the replacement of a token that an API has refused, since it may refuse every one.
	// The pause doubles with each further token in a row that is refused.
	replaceEvery = 5 * time.Second
	// entryOverhead is what an entry takes beside its text: its timer, its form and its places in the Cache.
	entryOverhead = 1 << 10
)

// grant is a token request as the server will get it, but for the credentials.
type grant struct {
	client     string
	thumbprint string // of the key that the token is for
	form       url.Values
	// serverKeys are the IDs of the keys that the server publishes, if they are known.
	serverKeys []string
	// revocations follows the server. It may be nil.
	revocations *follower.Follower
	// allowed is what a new token may have, if that is known.
	allowed issuerapi.Offer
	// widens is set for a fetch that is meant to get more scopes.
	widens bool
	// singleUse is set if the subject token is a hand-off, which the server accepts once.
	singleUse bool
	// whole, if set, is the grant that has used up the hand-off in the form. This one is for a part of its token.
	whole *grant
	// cause is the request that set off this attempt, if one did.
	cause telemetry.Cause
}

// isOwn reports whether the grant is for a token of the pod's own.
func (g grant) isOwn() bool { return authserver.GrantType(g.form) == oauth.GrantClientCredentials }

func (g grant) kind() kind {
	switch {
	case g.singleUse:
		return handedOff
	case g.isOwn() && !g.form.Has(authserver.AgentParameter): // A flood of names must not displace the pod's tokens.
		return own
	}
	return exchanged
}

// id returns the cache key, which is the same for requests that differ only in the order of their values.
func (g grant) id() string {
	form := maps.Clone(g.form)
	for name, values := range form {
		if name == "scope" {
			values = strings.Split(values[0], " ")
		}
		form[name] = slices.Sorted(slices.Values(values))
	}
	text := g.thumbprint + "?" + form.Encode()
	if g.whole != nil {
		text += "#part"
	}
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

func (g grant) size() int {
	size := 0
	for name, values := range g.form {
		for _, value := range values {
			size += len(name) + len(value) + 64
		}
	}
	return size
}

// entry is one grant's token. It is under the Cache's mutex, and its times are by the wall clock.
type entry struct {
	id    string
	grant grant
	// token has only its RefreshToken, if any, until the first fetch has ended.
	token workload.Token
	bound boundCopy
	// origin is empty if neither the token nor its server has said.
	origin   origin
	widening widening

	renewAt time.Time
	// After staleAt a request waits briefly for a new token, and after expiry as long as it takes.
	staleAt, expiry time.Time
	wanted          bool // the pod has asked for this token since it came

	refused    bool      // an API has refused this token
	refusals   int       // how many tokens in a row were refused before this one
	replacedAt time.Time // when a refusal last started a fetch

	place   *list.Element // in entries.byUse
	counted int           // its size, as entries last counted it
	timer   *time.Timer
	fetch   *fetch // the one under way, if any
	removed bool   // the entry has left the Cache
}

// fetch is one attempt to get a token. Its result is set before done is closed.
type fetch struct {
	done  chan struct{}
	token workload.Token
	err   error
}

// setToken takes on a token that was requested at the given time, and returns when to renew it.
func (e *entry) setToken(token *authserver.Token, requested time.Time) (renewAt time.Time) {
	if e.refused {
		e.refusals++
	} else {
		e.refusals = 0
	}
	e.refused = false
	// An exchange is renewed unasked only once it has been asked for twice: most are made for one call.
	e.wanted = e.expiry.IsZero() && e.grant.kind() == own
	life := time.Duration(min(max(token.ExpiresIn, 0), int64(maxLifetime/time.Second))) * time.Second
	e.token = token.Token
	e.bound = boundCopy{}
	e.origin = originOf(token)
	e.expiry = requested.Add(life)
	e.staleAt = requested.Add(life - life/10)
	return requested.Add(max(upstream.Jitter(life*6/10, life*3/4), time.Second))
}

// current returns the token with the time that it has left, and whether that is a second or more.
func (e *entry) current(now time.Time) (*workload.Token, bool) {
	token := e.token
	token.ExpiresIn = int64(e.expiry.Sub(now) / time.Second)
	return &token, token.ExpiresIn > 0
}

// holds reports whether an access token is the entry's, or its bound copy.
func (e *entry) holds(accessToken string) bool {
	return accessToken != "" && (accessToken == e.token.AccessToken || accessToken == e.bound.accessToken)
}

// noteRefusal records that the token was refused, and reports whether that may start a fetch now, or join one.
func (e *entry) noteRefusal(now time.Time) bool {
	e.refused = true
	pause := replaceEvery << min(max(e.refusals-1, 0), 16)
	if e.fetch == nil && (!e.renewable() || now.Sub(e.replacedAt).Abs() < pause) {
		return false
	}
	e.replacedAt = now
	return true
}

func (e *entry) renewable() bool { return e.token.RefreshToken != "" || !e.grant.singleUse }

func (e *entry) size() int {
	return entryOverhead + e.grant.size() + len(e.token.AccessToken) + len(e.bound.accessToken) + len(e.token.RefreshToken) + len(e.token.Scope) + len(e.token.IssuedTokenType)
}

func (e *entry) stopTimer() {
	if e.timer != nil {
		e.timer.Stop()
	}
}
