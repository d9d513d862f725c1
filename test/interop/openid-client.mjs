// Uses Lanyard with openid-client as any application would, and reports what it saw.
import { createLocalJWKSet, importJWK, jwtVerify, calculateJwkThumbprint, exportJWK } from 'jose'
import * as oidc from 'openid-client'
import { input, output } from './io.mjs'

const issuer = new URL(input.issuer)
const options = { algorithm: 'oauth2' }

async function authentication({ secret, key }) {
  if (!key) return oidc.ClientSecretBasic(secret)
  return oidc.PrivateKeyJwt({ key: await importJWK(key), kid: key.kid })
}

async function configure(client) {
  return oidc.discovery(issuer, client.id, undefined, await authentication(client), options)
}

async function register({ key }) {
  const { d, ...publicKey } = key ?? {}
  const metadata = {
    grant_types: ['client_credentials'],
    token_endpoint_auth_method: d ? 'private_key_jwt' : 'client_secret_basic',
    jwks: d && { keys: [publicKey] },
  }
  const { initialAccessToken } = input
  const config = await oidc.dynamicClientRegistration(issuer, metadata, undefined, { ...options, initialAccessToken })
  const { client_id: id, client_secret: secret } = config.clientMetadata()
  return { id, secret, key }
}

// follow gets a token with a new DPoP key, and has the API look at it before and after its revocation.
async function follow(config, api, grant, parameters) {
  const pair = await oidc.randomDPoPKeyPair()
  const tokens = await oidc.genericGrantRequest(config, grant, parameters, { DPoP: oidc.getDPoPHandle(config, pair) })
  const token = tokens.access_token
  const seen = {
    key: await calculateJwkThumbprint(await exportJWK(pair.publicKey)),
    tokenType: tokens.token_type,
    issuedTokenType: tokens.issued_token_type,
    before: await oidc.tokenIntrospection(api, token),
  }
  if (token.includes('.')) {
    const keys = createLocalJWKSet(await (await fetch(api.serverMetadata().jwks_uri)).json())
    seen.claims = (await jwtVerify(token, keys, { issuer: input.issuer, audience: input.resource, typ: 'at+jwt' })).payload
  }
  await oidc.tokenRevocation(config, token)
  return { ...seen, after: await oidc.tokenIntrospection(api, token) }
}

if (input.register) {
  output(await Promise.all(input.register.map(register)))
} else {
  const [client, api] = await Promise.all([configure(input.client), configure(input.api)])
  output(await follow(client, api, input.grant, { resource: input.resource, ...input.parameters }))
}
