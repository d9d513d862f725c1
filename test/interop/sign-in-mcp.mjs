// The MCP SDK's client, given nothing but an MCP server's URL, and perhaps that of its own document.
import assert from 'node:assert/strict'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

const version1 = async () => ({
  ...(await import('@modelcontextprotocol/sdk/client/auth.js')),
  ...(await import('@modelcontextprotocol/sdk/client/index.js')),
  ...(await import('@modelcontextprotocol/sdk/client/streamableHttp.js')),
})
const isVersion2 = input.version === 2
const { Client, StreamableHTTPClientTransport, UnauthorizedError } = await (isVersion2 ? import('@modelcontextprotocol/client') : version1())

const kept = {}
const authProvider = {
  clientMetadataUrl: input.document || undefined,
  clientMetadata: input.metadata,
  redirectUrl: input.redirect,
  clientInformation: () => kept.client,
  saveClientInformation: (client) => void (kept.client = client),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => void (kept.tokens = tokens),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
  discoveryState: () => kept.discovery,
  saveDiscoveryState: (discovery) => void (kept.discovery = discovery),
  redirectToAuthorization: (url) => void (kept.url = url),
}
const transport = () => new StreamableHTTPClientTransport(new URL(input.server), { authProvider })
const options = isVersion2 ? { versionNegotiation: { mode: { pin: '2026-07-28' } } } : {}
const newClient = () => new Client({ name: 'assistant', version: '1' }, options)

const seen = { pages: [] }
await withPerson('carol', async (carol) => {
  // allow completes the sign-in that a refusal has begun.
  const allow = async (refused) => {
    await carol.page.goto(kept.url.href)
    if (seen.pages.length === 0) await carol.signIn()
    seen.pages.push(await carol.read('public'))
    const { href, searchParams } = await carol.answer('Allow')
    assert.equal(carol.page.url(), href, 'the browser is still on its way to the client')
    await refused.finishAuth(isVersion2 ? searchParams : searchParams.get('code'))
  }
  const first = transport()
  await assert.rejects(newClient().connect(first), UnauthorizedError)
  await allow(first)

  const client = newClient()
  const connection = transport()
  await client.connect(connection)
  const call = async () => (await client.callTool({ name: input.tool })).content[0].text
  seen.caller = await call().catch(async (error) => {
    assert.ok(error instanceof UnauthorizedError, error)
    seen.heldRefreshToken = Boolean(kept.tokens?.refresh_token)
    await allow(connection)
    return call()
  })

  // A refused token makes it refresh, once for each call that is under way.
  const before = kept.tokens
  if (before.refresh_token) {
    kept.tokens = { ...before, access_token: 'spoilt' }
    const others = [newClient(), newClient()]
    await Promise.all(others.map((other) => other.connect(transport())))
    await Promise.all(others.map((other) => other.close()))
    assert.equal(await call(), seen.caller)
    assert.notEqual(kept.tokens.refresh_token, before.refresh_token)
  }
  await client.close()
})
output(seen)
