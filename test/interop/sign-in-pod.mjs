// A person delegates to a pod, denies, and withdraws. The script reports what the person and the pod saw.
import { once } from 'node:events'
import { request } from 'node:http'
import { json } from 'node:stream/consumers'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

async function ask(socketPath, path, body) {
  const [response] = await once(request({ socketPath, path, method: 'POST' }).end(JSON.stringify(body)), 'response')
  return json(response)
}
const token = (body) => ask(input.planner, '/v1/token', body)
const authorize = (state) => ask(input.planner, '/v1/authorize', { resource: 'https://api.example.com/orders', state, bind: true })
const forPayments = (subject) => ask(input.orders, '/v1/token', { subject_token: subject.access_token, audience: 'bank/payments' })

const seen = { pages: {}, answers: {}, tokens: {} }
const { pages, answers, tokens } = seen
await withPerson('alice', async (alice) => {
  const { page } = alice
  await page.goto((await authorize('first')).authorization_url)
  pages.choice = await alice.read('choice')
  await alice.click(page.getByRole('link', { name: 'corp' }))
  await alice.signIn()
  answers.denied = Object.fromEntries((await alice.answer('Deny')).searchParams)

  // The client's host does not exist, so each tab ends on the browser's own error page.
  const visit = async (url) => {
    alice.page = await page.context().newPage()
    await alice.page.goto(url)
  }
  const begun = await authorize('second')
  await visit(begun.authorization_url)
  pages.consent = await alice.read('consent')
  answers.allowed = Object.fromEntries((await alice.answer('Allow')).searchParams)
  tokens.first = await token({ grant_type: 'authorization_code', code: answers.allowed.code, code_verifier: begun.code_verifier })
  const refresh = () => token({ grant_type: 'refresh_token', refresh_token: tokens.first.refresh_token })
  tokens.refreshed = await refresh()
  tokens.downstream = await forPayments(tokens.first)

  await visit(begun.authorization_url)
  pages.standing = await alice.read('standing')

  await visit(`${input.issuer}/delegations`)
  pages.delegations = await alice.read('delegations')
  await alice.press('Withdraw')
  await alice.page.getByRole('status').waitFor()
  pages.withdrawn = await alice.read('withdrawn')
  tokens.refreshedLate = await refresh()
  tokens.downstreamLate = await forPayments(tokens.refreshed)

  await alice.press('Sign out')
  await alice.page.getByText('You are signed out').waitFor()
  pages.signedOut = await alice.read('signed-out')
})
output(seen)
