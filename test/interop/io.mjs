// The script's side of the Go package in ./node: one JSON value comes in, and JSON lines go out.
import { createInterface } from 'node:readline'

// Standard output is for `output` alone, whatever a library logs.
console.log = console.info = console.debug = console.error

const lines = createInterface({ input: process.stdin })
export const input = JSON.parse(await new Promise((resolve) => lines.once('line', resolve)))

// The input ends when the test does, even one that was killed. It keeps no finished script alive.
lines.once('close', () => process.exit(1))
process.stdin.unref()

export function output(value) {
  process.stdout.write(JSON.stringify(value) + '\n')
}
