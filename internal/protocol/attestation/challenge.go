package attestation

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// ChallengeLifetime is how long a challenge is accepted.
const ChallengeLifetime = 5 * time.Minute

// A challenge is a version, the time, random bytes, and a MAC of them all. Nothing is stored for it (section 11.1).
const (
	challengeVersion = 1
	challengeRandom  = 1 + 8
	challengeBody    = challengeRandom + 7
	challengeMAC     = 20
)

// Causes of a refusal of a challenge.
var (
	ErrNoChallenge      = errors.New("it is missing")
	ErrChallenge        = errors.New("it is not one that this server gave")
	ErrChallengeExpired = errors.New("it is older than the limit of 5m")
)

// ChallengeResponse is the challenge endpoint's answer (section 6.1).
type ChallengeResponse struct {
	Challenge string `json:"attestation_challenge"`
}

// ChallengeSecret returns the secret for the challenges of a given time, which lets it rotate.
type ChallengeSecret func(at time.Time) ([]byte, error)

// NewChallenge makes a challenge, which serves as a DPoP nonce too.
func NewChallenge(secret ChallengeSecret, now time.Time) (string, error) {
	body := make([]byte, challengeBody)
	body[0] = challengeVersion
	binary.BigEndian.PutUint64(body[1:], uint64(now.Unix())) //nolint:gosec // It is after 1970.
	rand.Read(body[challengeRandom:])
	mac, err := macOf(secret, body)
	if err != nil {
		return "", err
	}
	return base64.RawURLEncoding.EncodeToString(append(body, mac...)), nil
}

// CheckChallenge accepts what NewChallenge made lately. An error of secret is passed on as it is.
func CheckChallenge(secret ChallengeSecret, challenge string, now time.Time) error {
	if challenge == "" {
		return ErrNoChallenge
	}
	data, err := base64.RawURLEncoding.DecodeString(challenge)
	if err != nil || len(data) != challengeBody+challengeMAC || data[0] != challengeVersion {
		return ErrChallenge
	}
	switch age := now.Sub(challengeTime(data)); {
	case age < -jwt.Skew:
		return ErrChallenge
	case age >= ChallengeLifetime:
		return ErrChallengeExpired
	}
	mac, err := macOf(secret, data[:challengeBody])
	if err == nil && !hmac.Equal(mac, data[challengeBody:]) {
		return ErrChallenge
	}
	return err
}

func challengeTime(body []byte) time.Time {
	return time.Unix(int64(binary.BigEndian.Uint64(body[1:])), 0) //nolint:gosec // Any value is then compared with the clock.
}

func macOf(secret ChallengeSecret, body []byte) ([]byte, error) {
	key, err := secret(challengeTime(body))
	if err != nil {
		return nil, err
	}
	mac := hmac.New(sha256.New, key)
	mac.Write(body)
	return mac.Sum(nil)[:challengeMAC], nil
}
