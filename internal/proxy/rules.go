package proxy

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// methodOverrides are the headers with which frameworks let a request pass for one of another method.
var methodOverrides = []string{"X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"}

var patternSyntax = regexp.MustCompile(`^(?:([A-Z]+(?:-[A-Z]+)*) +)?(/\S*)$`)

// wildcard finds what routers take for any method or segment. Taken literally, a requirement would cover nothing.
var wildcard = regexp.MustCompile(`^\s*(?:ANY|ALL) |/:|[*{}<>\[\]]`)

// pattern covers a path and all below it, for one method or for all.
type pattern struct {
	method string
	prefix verifier.Path
}

func parsePattern(text string) (pattern, error) {
	if m := patternSyntax.FindStringSubmatch(strings.TrimSpace(text)); m != nil && !wildcard.MatchString(text) {
		if prefix, err := verifier.ParsePath(m[2]); err == nil && prefix.Plain() && !strings.Contains(m[2], "//") {
			return pattern{m[1], prefix}, nil
		}
	}
	return pattern{}, fmt.Errorf("%q is not a plain path, with or without a method in capitals before it; a path covers all below it, and every method unless one is named, so it takes no wildcard", text)
}

// covers takes HEAD for GET, whose handler serves it.
func (p pattern) covers(method string) bool {
	return p.method == "" || p.method == method || (p.method == http.MethodGet && method == http.MethodHead)
}

// rank is higher for the pattern that says more.
func (p pattern) rank() int { return 2*p.prefix.Depth() + min(len(p.method), 1) }

type requirement struct {
	pattern
	scopes oauth.Scopes
}

// Rules say what a request needs. With none, each needs a valid token and no particular scope.
type Rules struct {
	public   []pattern
	required []requirement
}

// ParseRules reads public paths, as "[METHOD ]PATH", and requirements, as "[METHOD ]PATH=SCOPE[ SCOPE...]".
func ParseRules(public, required []string) (Rules, error) {
	var rules Rules
	for _, text := range public {
		p, err := parsePattern(text)
		if err != nil {
			return Rules{}, fmt.Errorf("public path: %w", err)
		}
		rules.public = append(rules.public, p)
	}
	for _, text := range required {
		where, list, _ := strings.Cut(text, "=")
		p, err := parsePattern(where)
		if err != nil {
			return Rules{}, fmt.Errorf("requirement: %w", err)
		}
		scopes, err := oauth.ParseScopes(list)
		if err != nil || len(scopes) == 0 {
			return Rules{}, fmt.Errorf("requirement: %q does not end in = and scopes with spaces between them, as 'POST /orders=orders.write' does", text)
		}
		rules.required = append(rules.required, requirement{p, scopes})
	}
	return rules, nil
}

// needs returns the scopes of all the requirements that might cover a request. It is public if a public path surely
// covers it, and says more than each of those.
func (rules Rules) needs(r request) (scopes oauth.Scopes, public bool) {
	methods, highest := r.methods(), -1
	for _, required := range rules.required {
		if slices.ContainsFunc(methods, required.covers) && r.path.MaybeWithin(required.prefix) {
			scopes, highest = scopes.Union(required.scopes), max(highest, required.rank())
		}
	}
	return scopes, slices.ContainsFunc(rules.public, func(p pattern) bool {
		other := slices.ContainsFunc(methods, func(method string) bool { return !p.covers(method) })
		return !other && p.rank() > highest && r.path.SurelyWithin(p.prefix)
	})
}

// request is what a caller sent, to this proxy or to the gateway that asks it.
type request struct {
	method string
	path   verifier.Path
	query  string
	header http.Header
}

// newRequest takes the target in origin form.
func newRequest(method, target string, header http.Header) (request, error) {
	raw, query, _ := strings.Cut(target, "?")
	p, err := verifier.ParsePath(raw)
	return request{method, p, query, header}, err
}

// methods returns each method that a server might take the request to have.
func (r request) methods() []string {
	named := []string{r.method}
	for _, name := range methodOverrides {
		named = append(named, valuesOf(r.header, name)...)
	}
	for pair := range strings.FieldsFuncSeq(r.query, func(c rune) bool { return c == '&' || c == ';' }) {
		if pair, err := url.QueryUnescape(pair); err == nil {
			if name, value, _ := strings.Cut(pair, "="); folded(strings.TrimLeft(name, " ")) == "-method" { // PHP drops those spaces.
				named = append(named, value)
			}
		}
	}
	return strings.FieldsFunc(strings.ToUpper(strings.Join(named, ",")), func(c rune) bool { return c == ',' || c == ' ' })
}
