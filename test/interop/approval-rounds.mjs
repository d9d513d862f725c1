// An agent repeats a call with the MCP SDK 2, which answers the tool's questions by itself and cannot repeat one round.
// It puts out each page at which the call awaits approval, and then the result.
import { setTimeout } from 'node:timers/promises'
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client'
import { input, output } from './io.mjs'

const client = new Client({ name: 'planner', version: '1' }, {
  versionNegotiation: { mode: { pin: '2026-07-28' } },
  capabilities: { elicitation: { form: {} } },
})
let answers = 0
client.setRequestHandler('elicitation/create', () => ({ action: 'accept', content: { reason: `answer ${++answers}` } }))
const headers = { 'Lanyard-Subject-Token': input.token }
await client.connect(new StreamableHTTPClientTransport(new URL(input.server), { requestInit: { headers } }))

for (let shown; ; await setTimeout(200)) {
  const result = await client.callTool({ name: 'cancel_order', arguments: { order: 1042 } }, { onprogress() {} })
  const page = result._meta?.['lanyard.dev/approval']?.interaction_uri
  if (!page) {
    output(result.content[0].text)
    break
  }
  if (page !== shown) output(page)
  shown = page
}
await client.close()
