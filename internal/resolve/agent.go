package resolve

import "github.com/lanyard-oauth/lanyard/internal/protocol/oauth"

// AgentAuthenticates reports whether an agent can present all that the server asks of the client, which must have a
// Workload. If not, its pods get assertions from the socket but no tokens.
func (c *Client) AgentAuthenticates() bool {
	held := c.Document.AuthMethod == oauth.AuthInstanceAssertion || c.KeyPolicy != nil
	if c.Workload.Attester == nil {
		return held && !c.NeedsAttestation()
	}
	return held || c.Document.AuthMethod.UsesAttestation()
}
