// oauth4webapi as a resource server, and as a client of ours.
import * as oauth from 'oauth4webapi'
import { input, output } from './io.mjs'

const issuer = new URL(input.issuer)
const server = await oauth.processDiscoveryResponse(issuer, await oauth.discoveryRequest(issuer, { algorithm: 'oauth2' }))

const verdicts = {}
for (const [name, { method, url, headers }] of Object.entries(input.requests)) {
  verdicts[name] = await oauth.validateJwtAccessToken(server, new Request(url, { method, headers }), input.resource, { requireDPoP: true }).then(
    (claims) => `${claims.act ? `${claims.act.sub} for ` : ''}${claims.sub}`,
    (error) => `refused: ${error.message}`,
  )
}

// Our API is on loopback, and is called by its Service's name.
const options = {
  [oauth.allowInsecureRequests]: true,
  [oauth.customFetch]: (url, init) => fetch(input.api + new URL(url).pathname, init),
}
const resource = new URL(input.resource)
const metadata = await oauth.processResourceDiscoveryResponse(resource, await oauth.resourceDiscoveryRequest(resource, options))

const client = { client_id: input.clientID }
const DPoP = oauth.DPoP(client, await oauth.generateKeyPair('ES256'))
const granted = await oauth.clientCredentialsGrantRequest(server, client, oauth.ClientSecretBasic(input.secret), { resource: metadata.resource }, { DPoP })
const token = (await oauth.processClientCredentialsResponse(server, client, granted)).access_token
const call = (more) => oauth.protectedResourceRequest(token, 'GET', new URL('/orders', resource), undefined, undefined, { ...options, ...more })

output({
  verdicts,
  servers: metadata.authorization_servers,
  answer: await (await call({ DPoP })).text(),
  challenges: await call({}).catch((error) => error.cause),
})
