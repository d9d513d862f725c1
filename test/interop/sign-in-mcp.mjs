// The MCP SDK's client, given nothing but an MCP server's URL and that of its own document.
import assert from 'node:assert/strict'
import { UnauthorizedError } from '@modelcontextprotocol/sdk/client/auth.js'
import { Client } from '@modelcontextprotocol/sdk/client/index.js'
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

const kept = {}
const authProvider = {
  clientMetadataUrl: `${input.app}/client.json`,
  clientMetadata: await (await fetch(`${input.app}/client.json`)).json(),
  redirectUrl: input.redirect,
  clientInformation: () => kept.client,
  saveClientInformation: (client) => void (kept.client = client),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => void (kept.tokens = tokens),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
  redirectToAuthorization: (url) => void (kept.url = url),
}
const transport = () => new StreamableHTTPClientTransport(new URL(input.server), { authProvider })
const newClient = () => new Client({ name: 'assistant', version: '1' })

const refused = transport()
await assert.rejects(newClient().connect(refused), UnauthorizedError)
const seen = {}
const back = await withPerson('carol', async (carol) => {
  await carol.page.goto(kept.url.href)
  await carol.signIn()
  seen.page = await carol.read('public')
  return carol.answer('Allow')
})
await refused.finishAuth(back.searchParams.get('code'))

const client = newClient()
await client.connect(transport())
const whoami = async () => (await client.callTool({ name: 'whoami' })).content[0].text
seen.caller = await whoami()

// A refused token makes it refresh.
const before = kept.tokens
kept.tokens = { ...before, access_token: 'spoilt' }
seen.callerAfterRefresh = await whoami()
seen.rotated = kept.tokens.refresh_token !== before.refresh_token
seen.tokenType = kept.tokens.token_type
await client.close()
output(seen)
