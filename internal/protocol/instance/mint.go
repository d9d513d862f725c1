package instance

import (
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
)

// Type is an assertion's typ (section 7.3).
const Type = "client-instance+jwt"

// Statement is what an issuer vouches for, once it has met the obligations of section 7.1.
type Statement struct {
	Issuer   string
	Subject  string
	ClientID string
	// Server is the issuer identifier of the one authorization server that the assertion is for.
	Server   string
	Profiles profile.Set
	Key      oauth.Confirmation
	Lifetime time.Duration
}

// Mint signs an assertion (section 7.2).
func Mint(signer *jwt.Signer, s Statement, now time.Time) (string, error) {
	if err := checkBinding(s.Key); err != nil {
		return "", err
	}
	return signer.Sign(Type, struct {
		jwt.Registered
		ClientID string             `json:"client_id"`
		Profiles profile.Set        `json:"sub_profile"`
		Key      oauth.Confirmation `json:"cnf"`
	}{
		Registered: jwt.Registered{
			Issuer: s.Issuer, Subject: s.Subject, Audience: jwt.Audience{s.Server},
			IssuedAt: jwt.At(now), Expiry: jwt.At(now.Add(s.Lifetime)), ID: jwt.NewID(),
		},
		ClientID: s.ClientID,
		Profiles: profile.Of(profile.ClientInstance).With(s.Profiles...),
		Key:      s.Key,
	})
}
