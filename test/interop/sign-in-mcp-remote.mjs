// mcp-remote, as a desktop assistant runs it: given an MCP server's URL, and perhaps that of its own document.
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { Client } from '@modelcontextprotocol/sdk/client/index.js'
import { StdioClientTransport } from '@modelcontextprotocol/sdk/client/stdio.js'
import { input, output } from './io.mjs'
import { withPerson } from './sign-in-browser.mjs'

const program = fileURLToPath(new URL('node_modules/mcp-remote/dist/proxy.js', import.meta.url))
const transport = new StdioClientTransport({
  command: process.execPath,
  args: [program, input.server, '--auth-timeout', '150', ...(input.document ? ['--client-metadata-url', input.document] : [])],
  // The test's own browser opens the URL that it prints.
  env: { MCP_REMOTE_CONFIG_DIR: input.home, HOME: input.home, BROWSER: 'true', NODE_EXTRA_CA_CERTS: process.env.NODE_EXTRA_CA_CERTS },
  stderr: 'pipe',
})
const patience = { timeout: 170_000 }
const seen = { pages: [] }
const client = new Client({ name: 'assistant', version: '1' })

try {
  await withPerson('dana', async (dana) => {
    const failed = Promise.withResolvers()
    const allow = async (url) => {
      await dana.page.goto(url)
      if (seen.pages.length === 0) await dana.signIn()
      seen.pages.push(await dana.text())
      await dana.press('Allow')
    }
    // It may print the next URL while the browser is still on its way back from the last.
    let allowed = Promise.resolve()
    createInterface({ input: transport.stderr }).on('line', (line) => {
      console.error(line)
      if (line.startsWith(`${input.issuer}/authorize?`)) allowed = allowed.then(() => allow(line)).catch(failed.reject)
    })
    const work = async () => {
      await client.connect(transport, patience)
      seen.caller = (await client.callTool({ name: input.tool }, undefined, patience)).content[0].text
      await allowed
    }
    await Promise.race([work(), failed.promise])
  })
} finally {
  await client.close()
}
output(seen)
