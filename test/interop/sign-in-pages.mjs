// A person who presses twice, goes back and gives up, on a slow line. Each step fails the script if a page misleads them.
import assert from 'node:assert/strict'
import { createHash, randomBytes } from 'node:crypto'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

const list = `${input.issuer}/delegations`
const post = async (path, type, body) => (await fetch(input.issuer + path, { method: 'POST', headers: { 'content-type': type }, body })).json()

// begin registers an application, and returns its request.
async function begin(name, resources) {
  const redirect_uri = `${input.app}/callback`
  const metadata = { client_name: name, redirect_uris: [redirect_uri], grant_types: ['authorization_code', 'refresh_token'] }
  const { client_id } = await post('/register', 'application/json', JSON.stringify(metadata))
  return requestBy(client_id, resources)
}

// requestBy returns a client's request, and the means to redeem a code.
function requestBy(client_id, resources = [input.server]) {
  const code_verifier = randomBytes(32).toString('base64url')
  const code_challenge = createHash('sha256').update(code_verifier).digest('base64url')
  const query = new URLSearchParams({ client_id, response_type: 'code', code_challenge, code_challenge_method: 'S256', state: 'kept' })
  for (const resource of resources) query.append('resource', resource)
  const token = (form) => post('/token', 'application/x-www-form-urlencoded', new URLSearchParams({ client_id, ...form }))
  return {
    url: `${input.issuer}/authorize?${query}`,
    redeem: (back) => token({ grant_type: 'authorization_code', code: back.searchParams.get('code'), code_verifier }),
    refresh: ({ refresh_token }) => token({ grant_type: 'refresh_token', refresh_token }),
  }
}
const says = (text, phrase) => assert.ok(text.includes(phrase), `the page does not say ${phrase}: ${text}`)

const done = []
await withPerson('erin', async (erin) => {
  const { page } = erin
  const step = async (name, work) => {
    console.log(name)
    await work()
    done.push(name)
  }
  // arrival returns the URL of the application's page, which must be showing.
  const arrival = async () => {
    await erin.page.getByText('Back at the application').waitFor()
    return new URL(erin.page.url())
  }
  const allow = async (request) => {
    await page.goto(request.url)
    await erin.press('Allow')
    return request.redeem(await arrival())
  }
  const listed = async () => {
    await page.goto(list)
    return page.locator('article h2').allTextContents()
  }
  await erin.slowDown(150)

  await step('cancel at the provider', async () => {
    await page.goto((await begin('Cancelled')).url)
    await erin.click(page.getByRole('link', { name: 'Cancel' }))
    says(await erin.read('cancelled'), 'You are not signed in')
    await page.getByRole('link', { name: 'Sign in again' }).waitFor()
    await erin.click(page.getByRole('link', { name: 'Go back to' }))
    assert.equal((await arrival()).searchParams.get('error'), 'access_denied')
  })

  await step('two requests while signed out', async () => {
    const tabs = [page, await page.context().newPage()]
    const requests = [await begin('First tab'), await begin('Second tab')]
    for (const [i, tab] of tabs.entries()) await tab.goto(requests[i].url)
    for (erin.page of tabs) await erin.signIn()
    for (const [i, tab] of tabs.entries()) {
      erin.page = tab
      await erin.press('Allow')
      assert.ok((await requests[i].redeem(await arrival())).access_token)
    }
    await tabs[1].close()
    erin.page = page
  })

  await step('double-click Allow and Deny', async () => {
    const request = await begin('Pressed twice')
    await page.goto(request.url)
    await erin.doubleClickFast('Allow')
    assert.ok((await request.redeem(await arrival())).access_token)
    await page.goto((await begin('Denied twice')).url)
    await erin.doubleClickFast('Deny')
    assert.equal((await arrival()).searchParams.get('error'), 'access_denied')
    assert.deepEqual(await listed(), ['Pressed twice', 'Second tab', 'First tab'])
  })

  await step('double-click Withdraw', async () => {
    for (const [name, doubleClick] of [['Pressed twice', erin.doubleClickFast], ['Second tab', erin.doubleClickSlowly]]) {
      await page.goto(`${list}?withdrawn=1`)
      assert.ok(!(await erin.text()).includes('Withdrawn'))
      await doubleClick.call(erin, 'Withdraw')
      await page.getByRole('status').waitFor()
      says(await erin.text(), `You have ended a delegation to ${name}`)
    }
    assert.deepEqual(await listed(), ['First tab'])
  })

  await step('Allow, Back, Deny', async () => {
    const request = await begin('Second thoughts')
    const tokens = await allow(request)
    await page.goBack()
    await erin.click(page.getByRole('button', { name: 'Deny' }))
    await page.getByText('Your first answer stands').waitFor()
    await erin.click(page.getByRole('button', { name: 'Withdraw' }))
    await page.getByRole('status').waitFor()
    assert.equal((await request.refresh(tokens)).error, 'invalid_grant')
  })

  await step('long lists', async () => {
    await page.goto((await begin('Far too much', input.wide)).url)
    says(await erin.read('too-much'), 'asks for too much')
    assert.deepEqual(await listed(), ['First tab'])
    await page.goto((await begin('A lot', input.wide.slice(0, 1))).url)
    const text = await erin.read('folded')
    says(text, '94 more permissions')
    assert.match(text, /Lasts 24 hours.*Any program on this device.*It could use/)
    await page.getByText('94 more permissions').click()
    assert.equal(await page.locator('code:visible').count(), 100)
  })

  await step('names shown whole', async () => {
    for (const name of ['برنامه\u200cریز سفر 👩\u200d💻', 'W'.repeat(127) + 'x']) {
      await page.goto((await begin(name)).url)
      await erin.read('name')
      assert.equal(await page.locator('h1 bdi').textContent(), name)
    }
  })

  await step('an unredeemed code', async () => {
    await erin.press('Allow')
    await arrival()
    await page.goto(`${list}/`)
    says(await erin.read('pending'), 'has not taken this up')
  })

  await step('a deleted client', async () => {
    const request = requestBy(input.desk)
    const tokens = await allow(request)
    const entry = page.locator('article').filter({ hasText: 'Help desk' })
    await page.goto(list)
    assert.doesNotMatch(await entry.innerText(), /removed/)
    output('delete the client')
    while (!(await entry.innerText()).includes('removed')) await page.reload()
    says(await erin.read('deleted'), 'This application has been removed or is out of service, so it gets no tokens')
    assert.doesNotMatch(await entry.innerText(), /can use/)
    assert.equal((await request.refresh(tokens)).error, 'invalid_client')
    await erin.click(entry.getByRole('button', { name: 'Withdraw' }))
    await page.getByRole('status').waitFor()
    assert.ok(!(await listed()).includes('Help desk'))
  })

  await step('no dead ends', async () => {
    await page.goto(`${input.issuer}/`)
    says(await erin.read('missing'), 'There is no such page')
    await erin.click(page.getByRole('link', { name: 'See your delegations' }))
    await erin.click(page.getByRole('button', { name: 'Sign out' }))
    await erin.click(page.getByRole('link', { name: 'Sign in again' }))
    await page.getByRole('heading', { name: 'Your delegations' }).waitFor()
  })
})
output(done)
