package verifier

import (
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// Verdict puts an accepted request as the socket does.
func (a *Access) Verdict() *workload.Verdict {
	v := &workload.Verdict{
		Active: true, Resource: a.Resource, TokenType: a.Challenge.Scheme, ResourceMetadata: a.Challenge.MetadataURL,
		Issuer: a.Issuer, Subject: a.Subject, SubjectProfile: a.SubjectProfile.String(),
		ClientID: a.ClientID, ClientProfile: a.ClientProfile.String(), Scope: a.Scope.String(), Expiry: int64(a.Expiry),
		Actors: []workload.Actor{}, Claims: a.Members,
	}
	for _, link := range a.Actors.Actors() {
		v.Actors = append(v.Actors, workload.Actor{Issuer: link.Issuer, Subject: link.Subject, Profile: link.Profiles.String()})
	}
	return v
}

// Verdict puts a refusal as the socket does.
func (r *Refusal) Verdict() *workload.Verdict {
	v := &workload.Verdict{
		Status: r.Status, Challenge: r.Challenge, Nonce: r.Nonce, AttestationChallenge: r.AttestationChallenge,
		Code: string(r.Err.Code), Description: r.Err.Description,
	}
	if r.Status >= http.StatusInternalServerError {
		v.Cause = strings.TrimPrefix(r.Err.Error(), v.Code+": ")
	}
	return v
}

// Served describes a resource as the socket does.
func (r *Resource) Served(scopes []string) workload.Resource {
	return workload.Resource{Resource: r.ID, URLs: r.Places.Strings(), Metadata: workload.ResourceMetadata{
		Resource: r.ID, AuthorizationServers: []string{r.Issuer}, Scopes: scopes, BearerMethods: []string{"header"},
		DPoPAlgorithms: jwt.AlgorithmNames(), DPoPRequired: !r.AllowBearer, CertificateBound: true, ActorProfileRequired: true,
	}}
}
