// A person at headless Chromium.
import assert from 'node:assert/strict'
import { on } from 'node:events'
import { join } from 'node:path'
import { chromium } from 'playwright-core'

const desktop = { width: 720, height: 480 }
const patience = 90_000

// withPerson runs work with a new browser, which has scripts off and can reach nothing but this machine.
export async function withPerson(name, work) {
  const browser = await chromium.launch({
    executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium',
    args: ['--no-proxy-server', '--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  })
  try {
    const context = await browser.newContext({ ignoreHTTPSErrors: true, javaScriptEnabled: false, viewport: desktop })
    context.setDefaultTimeout(patience)
    return await work(new Person(name, await context.newPage()))
  } finally {
    await browser.close()
  }
}

// Each of a Person's methods begins on a page that has loaded, and ends on one, as page.goto does.
// Use them for whatever leads to another page.
class Person {
  constructor(name, page) {
    this.name = name
    this.page = page
  }

  // leave does something that leads to another page, and waits for that page to load.
  async leave(act) {
    await Promise.all([this.page.waitForEvent('load'), act()])
  }

  async signIn() {
    await this.page.getByLabel('Name').fill(this.name)
    await this.leave(() => this.page.keyboard.press('Enter'))
    await this.page.getByText('Signed in as').waitFor()
  }

  // read returns the page's text, having checked its style and its fit on a phone.
  // If SCREENSHOTS names a directory, it saves pictures there.
  async read(name) {
    const { page } = this
    const backgrounds = new Set()
    for (const [look, colorScheme, viewport] of [
      ['phone', 'light', { width: 340, height: 480 }],
      ['dark', 'dark', desktop],
      ['light', 'light', desktop],
    ]) {
      await page.emulateMedia({ colorScheme })
      await page.setViewportSize(viewport)
      // The page learns of both a little later.
      const query = `(width: ${viewport.width}px) and (prefers-color-scheme: ${colorScheme})`
      while (!(await page.evaluate((media) => matchMedia(media).matches, query)));
      const [width, background] = await page.evaluate(() => [document.documentElement.scrollWidth, getComputedStyle(document.body).backgroundColor])
      assert.ok(width <= viewport.width, `${name} is ${width} wide on a screen of ${viewport.width}`)
      backgrounds.add(background)
      if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${look}.png`), fullPage: true })
    }
    assert.equal(backgrounds.size, 2, `${name} has no style of its own for light and dark`)
    return this.text()
  }

  async text() {
    await this.page.locator('main').waitFor()
    return (await this.page.locator('body').innerText()).replace(/\s+/g, ' ')
  }

  // slowDown delays each of the tab's requests.
  async slowDown(latency) {
    const devtools = await this.page.context().newCDPSession(this.page)
    await devtools.send('Network.enable')
    await devtools.send('Network.emulateNetworkConditions', { offline: false, latency, downloadThroughput: -1, uploadThroughput: -1 })
  }

  // click follows a link or a button.
  async click(locator) {
    await this.leave(() => locator.click())
  }

  // aim returns the middle of the first button with a label, once that takes clicks.
  async aim(label) {
    const button = this.page.getByRole('button', { name: label }).first()
    await button.hover()
    const { x, y, width, height } = await button.boundingBox()
    return [x + width / 2, y + height / 2]
  }

  // doubleClickFast clicks a button again when the server has answered the first click, but the browser has yet to hear of it.
  async doubleClickFast(label) {
    const point = await this.aim(label)
    const devtools = await this.page.context().newCDPSession(this.page)
    const held = on(devtools, 'Fetch.requestPaused', { signal: AbortSignal.timeout(patience) })
    await devtools.send('Fetch.enable', { patterns: [{ resourceType: 'Document', requestStage: 'Response' }] })
    await this.leave(async () => {
      for (let clicks = 0; clicks < 2; clicks++) {
        await this.page.mouse.click(...point)
        await held.next()
      }
      await devtools.send('Fetch.disable')
    })
    await held.return()
  }

  // doubleClickSlowly clicks a button, and then the same place on the next page, whose clock is held at 450 ms.
  async doubleClickSlowly(label) {
    const { page } = this
    const point = await this.aim(label)
    const devtools = await page.context().newCDPSession(page)
    await devtools.send('Animation.enable')
    await devtools.send('Animation.setPlaybackRate', { playbackRate: 0 })
    await this.leave(() => page.mouse.click(...point))
    const hit = await page.evaluate(([x, y]) => {
      for (const animation of document.getAnimations()) animation.currentTime = 450
      return document.elementFromPoint(x, y).tagName
    }, point)
    assert.equal(hit, 'HTML', `the page after ${label} takes the second click`)
    await page.mouse.click(...point)
    await devtools.send('Animation.setPlaybackRate', { playbackRate: 1 })
  }

  // press reaches a button by the keyboard alone.
  async press(label) {
    for (let tabs = 0; tabs < 20; tabs++) {
      await this.page.keyboard.press('Tab')
      if (await this.page.evaluate((text) => document.activeElement.tagName === 'BUTTON' && document.activeElement.textContent === text, label)) {
        return this.leave(() => this.page.keyboard.press('Enter'))
      }
    }
    assert.fail(`the keyboard does not reach ${label}`)
  }

  // answer presses a button, and returns the URL with which the browser goes back to the client.
  async answer(label) {
    const back = this.page.waitForRequest((request) => new URL(request.url()).pathname === '/callback')
    const [request] = await Promise.all([back, this.press(label)])
    return new URL(request.url())
  }
}
