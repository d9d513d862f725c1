import { createServer } from 'node:http'
import { input, output } from '../../io.mjs'

console.log('this line is no output')
if (input === 'serve') {
  const server = createServer().listen(0, '127.0.0.1', () => output(`127.0.0.1:${server.address().port}`))
} else {
  output(input)
}
