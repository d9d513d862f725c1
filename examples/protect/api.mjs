// An API that has the node agent verify each request, by the routes of its ProtectedResource.
import http from 'node:http'
import { json } from 'node:stream/consumers'

const socketPath = process.env.LANYARD_SOCKET ?? '/var/run/lanyard/api.sock'
const headers = {
  www_authenticate: 'WWW-Authenticate', dpop_nonce: 'DPoP-Nonce', attestation_challenge: 'OAuth-Client-Attestation-Challenge',
}

const verify = (request) => new Promise((resolve, reject) => {
  http.request({ socketPath, method: 'POST', path: '/v1/verify' }, (answer) => resolve(json(answer)))
    .on('error', reject).end(JSON.stringify(request))
})

http.createServer(async (request, response) => {
  const verdict = await verify({ method: request.method, url: request.url, headers: request.headersDistinct }).catch(() => ({}))
  if (verdict.active) return response.end(`hello, ${verdict.sub}\n`)
  if (verdict.pass_through) return response.end('hello, stranger\n')
  for (const [member, header] of Object.entries(headers)) {
    if (verdict[member]) response.setHeader(header, verdict[member])
  }
  response.writeHead(verdict.status ?? 503).end()
}).listen(8080, '0.0.0.0')
