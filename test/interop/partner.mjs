// oidc-provider as somebody else's authorization server. It reads what it trusts from Lanyard's published documents.
import { generateKeyPairSync, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:https'
import { createRemoteJWKSet } from 'jose'
import Provider from 'oidc-provider'
import { input, output } from './io.mjs'

const server = createServer({ cert: input.certificate, key: input.key }).listen(0, '127.0.0.1')
await once(server, 'listening')
const issuer = `https://127.0.0.1:${server.address().port}`
const attester = createRemoteJWKSet(new URL(`${input.identityURL}/attesters/default/jwks.json`))

const provider = new Provider(issuer, {
  jwks: { keys: [generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' })] },
  clientAuthMethods: ['private_key_jwt', 'attest_jwt_client_auth', 'attest_jwt_client_auth_dpop'],
  clients: input.clients ?? [],
  ttl: { ClientCredentials: 300 },
  // The provider fetches from public addresses only, unless it is given a function. This one reaches the test's Lanyard alone.
  fetch(url, { dispatcher, ...options }) {
    if (new URL(url).origin !== input.identityURL) throw new Error(`${url} is not Lanyard's`)
    return fetch(url, options)
  },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    clientIdMetadataDocument: { enabled: input.documents, ack: 'draft-03' },
    dPoP: { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => input.requireNonce },
    attestClientAuth: {
      enabled: true,
      ack: 'draft-12',
      challengeSecret: randomBytes(32),
      additionalSecuritySignal: input.signal ? 'required' : false,
      getAttestationSignaturePublicKey: (_ctx, header) => attester(header),
    },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_ctx, audience) => ({ audience, scope: 'book', accessTokenFormat: 'jwt' }),
    },
  },
  // The token tells the test how the provider saw the request.
  extraTokenClaims: (ctx) => ({
    auth_method: ctx.oidc.client.clientAuthMethod,
    attestation: ctx.oidc.clientAttestation?.method ?? '',
    by_document: Boolean(ctx.oidc.client.clientIdMetadataDocument),
    parameters: Object.keys(ctx.oidc.body).sort().join(' '),
  }),
})
for (const event of ['grant.error', 'server_error']) {
  provider.on(event, (_ctx, error) => console.error(event, error.message, error.error_description, error.error_detail, error.cause?.message))
}
server.on('request', provider.callback())
output(issuer)
