// tallystick or @ronomon/reed-solomon as a contestant. contestant.ts describes the lines that this reads and writes.
import { createRequire } from 'node:module'
import { performance } from 'node:perf_hooks'
import { createInterface } from 'node:readline'
import { promisify } from 'node:util'
import { crc32 } from 'node:zlib'
import { aggregate, fingerprint, ReedSolomon, simdLevel } from 'tallystick/kernels'
import { median } from '../harness.js'

type Calls = Record<string, () => unknown> & Record<'encode' | 'reconstruct', () => unknown>

interface Work {
  readonly data: number
  readonly parity: number
  readonly buffer: Buffer
  readonly shards: Buffer[]
  readonly lost: number[]
}

const require = createRequire(import.meta.url)
const RONOMON = './ronomon/node_modules/@ronomon/reed-solomon'

function tallystick({ data, parity, buffer, shards, lost }: Work): Calls {
  const code = new ReedSolomon(data, parity)
  const [element, blocks] = [buffer.subarray(0, 16), buffer.subarray(0, 64 * 4096)]
  if (process.argv.includes('cores'))
    return { encode: () => code.encodeAsync(shards), reconstruct: () => code.reconstructAsync(shards, lost) }
  return {
    encode: () => code.encode(shards),
    reconstruct: () => code.reconstruct(shards, lost),
    fingerprint: () => fingerprint(element, blocks, 4096),
    aggregate: () => aggregate(element, blocks, 4096),
  }
}

/** Its only call is asynchronous. One at a time keeps it to one thread. */
function ronomon({ data, parity, buffer, shards, lost }: Work): Calls {
  const library = require(RONOMON)
  const [context, encode] = [library.create(data, parity), promisify(library.encode)]
  const size = buffer.length / shards.length
  const fill = (targets: number): Promise<void> => {
    const sources = 2 ** shards.length - 1 - targets
    return encode(context, sources, targets, buffer, 0, data * size, buffer, data * size, parity * size)
  }
  const lostMask = lost.reduce((mask, index) => mask | (1 << index), 0)
  return { encode: () => fill((2 ** parity - 1) << data), reconstruct: () => fill(lostMask) }
}

async function setUp(
  library: (work: Work) => Calls,
  [data = 0, parity = 0, size = 0, gap = 0]: number[],
): Promise<Calls> {
  const buffer = Buffer.alloc((data + parity) * (size + gap))
  const shards = Array.from({ length: data + parity }, (_, index) =>
    buffer.subarray(index * (size + gap)).subarray(0, size),
  )
  let state = 1
  for (const shard of shards.slice(0, data)) {
    const words = new Int32Array(shard.buffer, shard.byteOffset, size / 4)
    for (let at = 0; at < words.length; at++) words[at] = state = (Math.imul(state, 1664525) + 1013904223) | 0
  }
  const lost = Array.from({ length: parity }, (_, index) => 2 * index)
  const calls = library({ data, parity, buffer, shards, lost })
  await calls.encode()
  for (const index of lost) shards[index]?.fill(0)
  await calls.reconstruct()
  const checksum = (list: Buffer[]): number => list.reduce((sum, shard) => crc32(shard, sum), 0)
  console.log(`${checksum(shards.slice(0, data))} ${checksum(shards.slice(data))}`)
  return calls
}

/** The same loop as the other contestants have. */
async function medianMs(turnMs: number, call: () => unknown): Promise<number> {
  const samples: number[] = []
  for (const end = performance.now() + turnMs; samples.length === 0 || performance.now() < end; ) {
    const start = performance.now()
    const result = call()
    if (result instanceof Promise) await result
    samples.push(performance.now() - start)
  }
  return median(samples)
}

const isPeer = process.argv[2] === 'ronomon'
console.log(isPeer ? require(`${RONOMON}/package.json`).version : `at level ${simdLevel()}`)
let calls: Calls | undefined
for await (const line of createInterface(process.stdin)) {
  const [command = '', ...words] = line.split(' ')
  const call = calls?.[command]
  if (command === 'setup') calls = await setUp(isPeer ? ronomon : tallystick, words.map(Number))
  else if (call) console.log(`${await medianMs(Number(words[0]), call)}`)
  else throw new Error(`Unknown line: ${line}`)
}
