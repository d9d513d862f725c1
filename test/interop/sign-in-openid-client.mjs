// openid-client takes a person through the code flow, with a pushed request and DPoP.
import { calculateJwkThumbprint, createRemoteJWKSet, exportJWK, jwtVerify } from 'jose'
import * as oidc from 'openid-client'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

const config = await oidc.discovery(new URL(input.issuer), input.clientID, undefined, oidc.ClientSecretBasic(input.secret), { algorithm: 'oauth2' })
const keys = await oidc.randomDPoPKeyPair()
const options = { DPoP: oidc.getDPoPHandle(config, keys) }
const checks = { pkceCodeVerifier: oidc.randomPKCECodeVerifier(), expectedState: oidc.randomState() }
const url = await oidc.buildAuthorizationUrlWithPAR(config, {
  redirect_uri: `${input.app}/callback`,
  resource: 'https://api.example.com/orders',
  scope: 'orders.read',
  state: checks.expectedState,
  code_challenge: await oidc.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
  code_challenge_method: 'S256',
}, options)

const seen = { key: await calculateJwkThumbprint(await exportJWK(keys.publicKey)), query: [...url.searchParams.keys()].sort() }
const back = await withPerson('bob', async (bob) => {
  await bob.page.goto(url.href)
  await bob.signIn()
  seen.page = await bob.read('markup')
  seen.injected = await bob.page.locator('img, script, marquee').count()
  return bob.answer('Allow')
})

const otherKey = { DPoP: oidc.getDPoPHandle(config, await oidc.randomDPoPKeyPair()) }
seen.withOtherKey = await oidc.authorizationCodeGrant(config, back, checks, undefined, otherKey).then(() => 'accepted', (e) => e.error)
const first = await oidc.authorizationCodeGrant(config, back, checks, undefined, options)
const second = await oidc.refreshTokenGrant(config, first.refresh_token, undefined, options)
const published = createRemoteJWKSet(new URL(config.serverMetadata().jwks_uri))
seen.claims = await Promise.all([first, second].map(async (t) => (await jwtVerify(t.access_token, published, { issuer: input.issuer, typ: 'at+jwt' })).payload))
output(seen)
