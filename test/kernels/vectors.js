// Checks kernels against test/fixtures/kernels.json. Run as a program, it checks the built package and prints its level.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

export const vectors = JSON.parse(readFileSync(new URL('../fixtures/kernels.json', import.meta.url), 'utf8'))

function input(label, outputLength) {
  return new Uint8Array(createHash('shake128', { outputLength }).update(label).digest())
}

export function answer({ parity, aggregate, fingerprint }, { operation, data, points, bytes, blocks }) {
  const shards = () => Array.from({ length: data }, (_, index) => input(`shard ${index}`, bytes))
  const apply = operation === 'aggregate' ? aggregate : fingerprint
  const result =
    operation === 'parity'
      ? Buffer.concat(parity(shards(), points))
      : apply(input('element', 16), input('blocks', blocks * bytes), bytes)
  return createHash('sha256').update(result).digest('hex')
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { ReedSolomon, aggregate, fingerprint, simdLevel } = await import('tallystick/kernels')
  const parity = (data, points) => {
    const rest = points.slice(data.length).map(() => new Uint8Array(data[0].length))
    new ReedSolomon(data.length, rest.length, { points }).encode([...data, ...rest])
    return rest
  }
  for (const vector of vectors.cases) {
    assert.equal(answer({ parity, aggregate, fingerprint }, vector), vector.sha256, JSON.stringify(vector))
  }
  console.log(simdLevel())
}
