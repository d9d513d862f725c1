// A client attester and one instance of its client, both by @openid4vc/oauth2, with jose for the cryptography.
import { createHash, randomBytes } from 'node:crypto'
import {
  clientAuthenticationClientAttestationJwt,
  clientAuthenticationClientAttestationJwtDpop,
  createClientAttestationJwt,
  Oauth2Client,
} from '@openid4vc/oauth2'
import * as jose from 'jose'
import { input, output } from './io.mjs'

const keys = new Map() // private keys, by the x of their JWK

async function newSigner(privateJwk) {
  privateJwk ??= await jose.exportJWK((await jose.generateKeyPair('ES256', { extractable: true })).privateKey)
  keys.set(privateJwk.x, await jose.importJWK(privateJwk, 'ES256'))
  const { d, ...publicJwk } = privateJwk
  return { method: 'jwk', alg: 'ES256', publicJwk }
}

const requests = []
const callbacks = {
  generateRandom: (length) => randomBytes(length),
  hash: (data, alg) => createHash(alg.replace('-', '')).update(data).digest(),
  async signJwt({ publicJwk }, { header, payload }) {
    return { jwt: await new jose.SignJWT(payload).setProtectedHeader(header).sign(keys.get(publicJwk.x)), signerJwk: publicJwk }
  },
  async fetch(url, options) {
    const response = await fetch(url, options)
    if (options?.method === 'POST') {
      requests.push((await response.clone().json()).error ?? new URL(url).pathname)
    }
    return response
  },
}

const instance = await newSigner()
const clientAttestationJwt = await createClientAttestationJwt({
  callbacks,
  clientId: input.clientID,
  confirmation: { jwk: instance.publicJwk },
  expiresAt: new Date(Date.now() + 600_000),
  signer: await newSigner(input.attesterKey),
})

const authentication = { clientAttestationJwt, callbacks }
const authenticate = input.combined ? clientAuthenticationClientAttestationJwtDpop : clientAuthenticationClientAttestationJwt
const client = new Oauth2Client({ callbacks: { ...callbacks, clientAuthentication: authenticate(authentication) } })
const authorizationServerMetadata = await client.fetchAuthorizationServerMetadata(input.issuer)
if (input.fetchChallenge) {
  authentication.challenge = (await client.requestClientAttestationChallenge({ authorizationServerMetadata })).challenge
}

// In normal mode the token's key need not be the attested one.
const holder = input.combined ? instance : await newSigner()
const { accessTokenResponse } = await client.retrieveClientCredentialsAccessToken({
  authorizationServerMetadata,
  resource: input.resource,
  dpop: input.combined ? undefined : { signer: holder },
})
const published = jose.createRemoteJWKSet(new URL(authorizationServerMetadata.jwks_uri))
const { payload } = await jose.jwtVerify(accessTokenResponse.access_token, published, { issuer: input.issuer, audience: input.resource })
output({ requests, sub: payload.sub, bound: payload.cnf.jkt === (await jose.calculateJwkThumbprint(holder.publicJwk)) })
