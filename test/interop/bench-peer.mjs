// oidc-provider as the peer of `make bench`: one client, attested in DPoP combined mode, that gets ES256 JWTs.
import { createPublicKey, generateKeyPairSync, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:https'
import Provider from 'oidc-provider'
import { input, output } from './io.mjs'

const server = createServer({ cert: input.certificate, key: input.key }).listen(input.port, '127.0.0.1')
await once(server, 'listening')
const attester = createPublicKey({ key: JSON.parse(input.attester), format: 'jwk' })

const provider = new Provider(`https://127.0.0.1:${input.port}`, {
  jwks: { keys: [generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ format: 'jwk' })] },
  clientAuthMethods: ['attest_jwt_client_auth_dpop'],
  clients: [{
    client_id: input.clientID,
    token_endpoint_auth_method: 'attest_jwt_client_auth_dpop',
    id_token_signed_response_alg: 'ES256',
    grant_types: ['client_credentials'],
    response_types: [],
    redirect_uris: [],
  }],
  ttl: { ClientCredentials: 300 },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    dPoP: { enabled: true, nonceSecret: randomBytes(32) },
    attestClientAuth: { enabled: true, ack: 'draft-12', challengeSecret: randomBytes(32), getAttestationSignaturePublicKey: () => attester },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_ctx, audience) => ({ audience, scope: 'orders.read', accessTokenFormat: 'jwt', jwt: { sign: { alg: 'ES256' } } }),
    },
  },
})
server.on('request', provider.callback())
output('listening')
