package jwt

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"math/big"
	"slices"
	"strings"
)

// This file is the fast path for compact ES256, which is nearly all that Lanyard sees: go-jose spends a third as much
// on parsing as on the signature. It knows only the plainest spelling of everything, and refuses nothing: whatever it
// does not know goes to go-jose. The fuzz tests hold it to accepting no more than that would.

const (
	coordinateSize = 32
	plainDepth     = 16
	plainMembers   = 24
)

// member has its value as JSON.
type member struct{ name, value string }

// plainObject splits a JSON object that has no space, escape, repeated name or byte beyond ASCII, and no number but
// whole ones. The members are appended to into.
func plainObject(text string, into []member) ([]member, bool) {
	rest, ok := strings.CutPrefix(text, "{")
	for ok && len(into) < plainMembers {
		name := plainString(rest)
		if name == 0 || !strings.HasPrefix(rest[name:], ":") {
			break
		}
		end := name + 1 + plainValue(rest[name+1:], plainDepth)
		m := member{name: rest[1 : name-1], value: rest[name+1 : end]}
		if m.value == "" || slices.ContainsFunc(into, func(other member) bool { return other.name == m.name }) {
			break
		}
		if into = append(into, m); rest[end:] == "}" {
			return into, true
		}
		rest, ok = strings.CutPrefix(rest[end:], ",")
	}
	return nil, false
}

// plainString returns the length of the string that text begins with, or 0.
func plainString(text string) int {
	if text == "" || text[0] != '"' {
		return 0
	}
	for i := 1; i < len(text) && text[i] >= ' ' && text[i] <= '~' && text[i] != '\\'; i++ {
		if text[i] == '"' {
			return i + 1
		}
	}
	return 0
}

// plainValue returns the length of the value that text begins with, or 0.
func plainValue(text string, depth int) int {
	switch {
	case text == "" || depth == 0:
		return 0
	case text[0] == '"':
		return plainString(text)
	case strings.HasPrefix(text, "true"):
		return len("true")
	case text[0] >= '1' && text[0] <= '9':
		return len(text) - len(strings.TrimLeft(text, "0123456789"))
	case text[0] != '{' && text[0] != '[':
		return 0
	}
	for at := 1; ; at++ {
		if text[0] == '{' {
			name := plainString(text[at:])
			if at += name; name == 0 || !strings.HasPrefix(text[at:], ":") {
				return 0
			}
			at++
		}
		value := plainValue(text[at:], depth-1)
		switch at += value; {
		case value == 0 || at == len(text):
			return 0
		case text[at] == text[0]+2: // The closing bracket, of either kind.
			return at + 1
		case text[at] != ',':
			return 0
		}
	}
}

// plainStrings reads an object whose members are all strings and all among names, but for one called nested. The
// values are in the order of the names.
func plainStrings(text, nested string, names ...string) (values [7]string, inner string, ok bool) {
	members, ok := plainObject(text, make([]member, 0, 8))
	for _, m := range members {
		switch at := slices.Index(names, m.name); {
		case m.name == nested && nested != "":
			inner = m.value
		case at < 0 || m.value[0] != '"':
			return values, "", false
		default:
			values[at] = m.value[1 : len(m.value)-1]
		}
	}
	return values, inner, ok
}

// plainHeader reads an ES256 header that has nothing but typ, kid and a plain jwk.
func plainHeader(text string) (h Header, key Key, ok bool) {
	v, jwk, ok := plainStrings(text, "jwk", "alg", "typ", "kid")
	if h = (Header{Algorithm: Algorithm(v[0]), Type: v[1], KeyID: v[2]}); !ok || h.Algorithm != ES256 {
		return Header{}, Key{}, false
	}
	if jwk != "" {
		h.JWK = []byte(jwk)
		key, ok = plainKey(jwk)
	}
	return h, key, ok
}

// plainKey reads a P-256 JWK that has nothing but kid, alg and use.
func plainKey(text string) (Key, bool) {
	v, _, ok := plainStrings(text, "", "kty", "crv", "x", "y", "kid", "alg", "use")
	kty, crv, x, y, kid, alg, use := v[0], v[1], v[2], v[3], v[4], v[5], v[6]
	if size := encoding.EncodedLen(coordinateSize); !ok || kty != "EC" || crv != "P-256" || len(x) != size || len(y) != size || (use != "" && use != "sig") {
		return Key{}, false
	}
	point, errX := encoding.AppendDecode(append(make([]byte, 0, 1+2*coordinateSize), 4), []byte(x))
	point, errY := encoding.AppendDecode(point, []byte(y))
	public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	return Key{ID: kid, Algorithm: Algorithm(alg), Public: public}, errX == nil && errY == nil && err == nil
}

// p256Point returns the coordinates of a P-256 key, after one byte.
func p256Point(key Key) ([]byte, bool) {
	public, ok := key.Public.(*ecdsa.PublicKey)
	if !ok || public.Curve != elliptic.P256() {
		return nil, false
	}
	point, err := public.Bytes()
	return point, err == nil
}

// p256JWK writes a key in the form that is hashed for its thumbprint (RFC 7638, section 3.2).
func p256JWK(point []byte) []byte {
	jwk := append(make([]byte, 0, 128), `{"crv":"P-256","kty":"EC","x":"`...)
	jwk = append(encoding.AppendEncode(jwk, point[1:1+coordinateSize]), `","y":"`...)
	return append(encoding.AppendEncode(jwk, point[1+coordinateSize:]), `"}`...)
}

func p256Thumbprint(point []byte) string {
	sum := sha256.Sum256(p256JWK(point))
	return encoding.EncodeToString(sum[:])
}

// verifyES256 needs a token with a plain header (RFC 7518, section 3.4).
func (t *Token) verifyES256(public *ecdsa.PublicKey) bool {
	digest := sha256.Sum256(append(make([]byte, 0, usualSize), t.raw[:strings.LastIndexByte(t.raw, '.')]...))
	return len(t.signature) == 2*coordinateSize &&
		ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(t.signature[:coordinateSize]), new(big.Int).SetBytes(t.signature[coordinateSize:]))
}

// isPlain reports whether text is its own JSON, between quotes.
func isPlain(text string) bool { return plainString(`"`+text+`"`) == len(text)+2 }

func (s *Signer) signPlain(header string, claims any) (string, error) {
	payload, err := json.Marshal(claims)
	if err != nil {
		return "", err
	}
	raw, err := signES256(s.p256, header, payload)
	if len(raw) > MaxSize {
		return "", ErrTooLarge
	}
	return raw, err
}

// signES256 needs the header as JSON.
func signES256(private *ecdsa.PrivateKey, header string, payload []byte) (string, error) {
	raw := make([]byte, 0, usualSize)
	raw = encoding.AppendEncode(append(encoding.AppendEncode(raw, []byte(header)), '.'), payload)
	digest := sha256.Sum256(raw)
	r, s, err := ecdsa.Sign(rand.Reader, private, digest[:])
	if err != nil {
		return "", err
	}
	var signature [2 * coordinateSize]byte
	r.FillBytes(signature[:coordinateSize])
	s.FillBytes(signature[coordinateSize:])
	return string(encoding.AppendEncode(append(raw, '.'), signature[:])), nil
}
