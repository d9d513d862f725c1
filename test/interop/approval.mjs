// A pod calls tools with the MCP SDK's client. A person on a slow line approves one call and denies another.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { request } from 'node:http'
import { json } from 'node:stream/consumers'
import { Client } from '@modelcontextprotocol/sdk/client/index.js'
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

async function ask(socketPath, path, body) {
  const [response] = await once(request({ socketPath, path, method: 'POST' }).end(JSON.stringify(body)), 'response')
  return json(response)
}

// connect has a person delegate to a pod, and returns that pod's means to cancel an order at a replica.
async function connect(person, socket, signedIn) {
  const begun = await ask(socket, '/v1/authorize', { resource: input.server, bind: true })
  const own = person.page
  person.page = await own.context().newPage() // It ends on an error page, since the client's host does not exist.
  await person.page.goto(begun.authorization_url)
  if (!signedIn) await person.signIn()
  const code = (await person.answer('Allow')).searchParams.get('code')
  await person.page.close()
  person.page = own
  const { access_token } = await ask(socket, '/v1/token', { grant_type: 'authorization_code', code, code_verifier: begun.code_verifier })
  let replica = '0'
  const withToken = async (url, init) => {
    const headers = new Headers(init.headers)
    for (const pair of Object.entries(await ask(socket, '/v1/headers', { method: init.method, url: input.server, access_token }))) headers.set(...pair)
    headers.set('Replica', replica)
    return fetch(url, { ...init, headers })
  }
  const client = new Client({ name: 'planner', version: '1' })
  await client.connect(new StreamableHTTPClientTransport(new URL(input.server), { fetch: withToken }))
  return (args, at = '0') => {
    replica = at
    return client.callTool({ name: 'cancel_order', arguments: args, _meta: { 'example.com/store': 'north' } }, undefined, { onprogress() {} })
  }
}

// pending returns the URL that a model would find in a result.
function pending(result) {
  assert.ok(result.isError, JSON.stringify(result))
  const [url] = result.content[0].text.match(/https:\S+/)
  assert.equal(url, result._meta['lanyard.dev/approval'].interaction_uri)
  return url
}

const pages = {}
await withPerson('alice', async (alice) => {
  const { page } = alice
  const cancel = await connect(alice, input.pods[0], false)
  const cancelFromSibling = await connect(alice, input.pods[1], true)
  await alice.slowDown(150)

  const order = { order: 1042, reason: 'Ordered twice', refund: { amount: 49.9, currency: 'EUR' } }
  const url = pending(await cancel(order))
  await withPerson('bob', async (bob) => {
    await bob.page.goto(url)
    await bob.signIn()
    pages.other = await bob.read('approval-other')
  })
  await page.context().clearCookies()
  await page.goto(url)
  await alice.signIn()
  pages.asked = await alice.read('approval')
  await alice.doubleClickFast('Approve')
  await page.getByRole('status').waitFor()
  pages.approved = await alice.read('approval-approved')

  pending(await cancel({ ...order, order: 1043 }))
  pending(await cancelFromSibling(order))
  assert.match((await cancel(order, '1')).content[0].text, /^user:alice@example.com by /)
  pending(await cancel(order, '0'))
  pending(await cancel(order, '1'))
  await page.reload()
  pages.used = await alice.read('approval-used')

  const odd = { to: 'ada\u202emoc.elpmaxe\u200b\u{e0041}', note: input.markup, شرح: 'سفر 12 به تهران', sum: 100, wide: 'W'.repeat(200) + ' '.repeat(200) + 'end' }
  await page.goto(pending(await cancel(odd)))
  pages.odd = await alice.read('approval-odd')
  assert.equal(await page.locator('main :is(img, script, marquee)').count(), 0)
  await alice.doubleClickSlowly('Deny')
  await page.getByRole('status').waitFor()
  pages.denied = await alice.read('approval-denied')
  const denied = await cancel(odd)
  assert.ok(denied.isError)
  assert.match(denied.content[0].text, /the person has denied it/)
})
output(pages)
process.exit(0) // The SDK's clients are still open.
