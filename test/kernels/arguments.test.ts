import { once } from 'node:events'
import { runInNewContext } from 'node:vm'
import { Worker } from 'node:worker_threads'
import { describe, expect, test } from 'vitest'
import { TallystickError } from '../../src/common/errors.js'
import { addon } from '../../src/kernels/addon.js'
import { aggregateAt } from '../../src/kernels/extension.js'
import { aggregate, fingerprint, gfMul, gfMulAdd, ReedSolomon } from '../../src/kernels/index.js'
import { seeded } from '../support/random.js'

const { bytes } = seeded('arguments')
const code = new ReedSolomon(2, 1)
const three = (length = 256) => [bytes(length), bytes(length), bytes(length)]
const detach = (view) => structuredClone(view.buffer, { transfer: [view.buffer] }) && view
const resizable = (length) => new Uint8Array(new ArrayBuffer(length, { maxByteLength: length }))
const lying = (view, length) => Object.defineProperty(view, 'length', { value: length })

async function refusal(call) {
  const error = await (async () => call())().then(
    () => undefined,
    (thrown) => thrown,
  )
  expect(error).toBeInstanceOf(TallystickError)
  expect(error.code).toBe('INVALID_ARGUMENT')
  return error.message
}

const JUNK = [
  ...[
    undefined,
    null,
    true,
    -1,
    1.5,
    Number.NaN,
    Number.POSITIVE_INFINITY,
    2 ** 32 + 16,
    16n,
    '16',
    Symbol('x'),
    () => {},
  ],
  ...[[-1], [[]], new Array(3), new Array(2 ** 32 - 1), new ArrayBuffer(16), new DataView(new ArrayBuffer(16))],
  ...[new Uint16Array(16), new Int8Array(16), new Proxy(bytes(16), {}), Object.create(Uint8Array.prototype)],
]

describe('a value of the wrong kind', () => {
  const CALLS = {
    gfMul: [gfMul, () => [2, bytes(16), bytes(16)]],
    gfMulAdd: [gfMulAdd, () => [2, bytes(16), bytes(16)]],
    aggregate: [aggregate, () => [bytes(16), bytes(32), 16]],
    fingerprint: [fingerprint, () => [bytes(16), bytes(32), 16]],
    constructor: [(data, parity, points = null) => new ReedSolomon(data, parity, { points }), () => [2, 1, [1, 2, 3]]],
    encode: [(shards) => code.encode(shards), () => [three()]],
    encodeAsync: [(shards) => code.encodeAsync(shards), () => [three()]],
    verify: [(shards) => code.verify(shards), () => [three()]],
    reconstruct: [(shards, missing) => code.reconstruct(shards, missing), () => [three(), [0]]],
    reconstructAsync: [(shards, missing) => code.reconstructAsync(shards, missing), () => [three(), [0]]],
    'a shard': [(...shards) => code.encode(shards), three],
    'an index': [(index) => code.reconstruct(three(), [index]), () => [0]],
    'a point': [(...points) => new ReedSolomon(1, 1, { points }), () => [1, 2]],
    'a position': [(position) => aggregateAt(bytes(16), bytes(16), 16, [position]), () => [1]],
  }

  test.each(Object.keys(CALLS))('is refused in every place of %s', async (name) => {
    const [call, good] = CALLS[name]
    await call(...good())
    for (const place of good().keys()) for (const junk of JUNK) await refusal(() => call(...good().with(place, junk)))
  })

  test('cannot crash the raw bindings either', async () => {
    const plan = () => [2, Uint8Array.of(0, 1, 2), Uint8Array.of(0, 0, 1)]
    const raw = { ...addon, fill: addon.shardFiller(), verify: addon.shardVerifier() }
    const RAW = {
      fill: () => [...plan(), ...three()],
      verify: () => [...plan(), ...three()],
      fillPacked: () => [bytes(48), ...plan()],
      gfScale: () => [2, bytes(16), bytes(16), true],
      aggregate: () => [bytes(16), bytes(32), bytes(16)],
      aggregateAt: () => [bytes(16), bytes(16), [1], bytes(16)],
      fingerprint: () => [bytes(16), bytes(32), 16, bytes(32)],
    }
    // A list of positions is always the library's own, so it is never sparse and huge.
    const junk = [
      ...JUNK.filter((value) => !(Array.isArray(value) && value.length > 3)),
      0,
      bytes(5),
      detach(bytes(64)),
    ]
    for (const [name, good] of Object.entries(RAW)) {
      await raw[name](...good())
      const calls = [...good().keys()].flatMap((place) =>
        junk.map(async (value) => raw[name](...good().with(place, value))),
      )
      const reasons = (await Promise.allSettled(calls)).flatMap(({ reason }) => reason?.message ?? [])
      expect(reasons.length).toBeGreaterThan(calls.length / 2)
      expect(reasons.join()).not.toMatch(/internal error|assertion|panic/)
    }
  })
})

test.each([
  [() => new ReedSolomon(0, 1), 'dataShards must be a whole number from 1 to 256, not 0'],
  [() => new ReedSolomon(200, 57), 'parityShards must be a whole number from 0 to 56, not 57'],
  [() => new ReedSolomon(2, 1, null), 'options must be'],
  [() => new ReedSolomon(2, 1, [5, 6, 7]), 'options must be'],
  [() => new ReedSolomon(2, 1, { points: [1, 2] }), 'points must be 3'],
  [() => new ReedSolomon(2, 1, { points: [0, 2, 0] }), '0 occurs twice'],
  [() => new ReedSolomon(2, 1, { points: [1, 2, 256] }), 'points[2]'],
  [() => code.encode(three().slice(1)), 'shards must be 3, not 2'],
  [() => code.encode(three().with(2, bytes(255))), 'shards[2] has 255 bytes, but shards[0] has 256'],
  [() => code.reconstruct(three(), [3]), 'from 0 to 2, not 3'],
  [() => gfMul(256, bytes(1), bytes(1)), 'from 0 to 255'],
  [() => gfMul(2, bytes(1), bytes(2)), 'output must be 1 bytes long'],
  [() => aggregate(bytes(15), bytes(16), 16), 'alpha must be 16 bytes long'],
  [() => aggregate(bytes(16), bytes(48), 24), 'a multiple of 16'],
  [() => fingerprint(bytes(16), bytes(48), 32), 'a multiple of 32, not 48'],
  [() => aggregateAt(bytes(16), bytes(32), 16, [1]), 'one position'],
])('the message names the cause: %#', async (call, text) => {
  expect(await refusal(call)).toContain(text)
})

describe.each(['encode', 'encodeAsync'])('%s', (method) => {
  test('refuses an output that overlaps another shard by a byte, and writes nothing', async () => {
    const all = bytes(768)
    const before = all.slice()
    const at = (...starts) => starts.map((start) => all.subarray(start, start + 256))
    for (const shards of [at(0, 256, 511), at(255, 512, 0), at(0, 256, 0)]) {
      expect(await refusal(() => code[method](shards))).toContain('overlaps')
    }
    expect(all).toEqual(before)
    for (const shards of [at(0, 256, 512), at(0, 1, 512)]) {
      await code[method](shards)
      expect(code.verify(shards)).toBe(true)
    }
  })

  test('sees an overlap through two handles on one shared buffer', async () => {
    const shared = new SharedArrayBuffer(256)
    await refusal(() => code[method]([bytes(256), new Uint8Array(shared), new Uint8Array(structuredClone(shared))]))
  })

  test('takes Buffers, and shared, resizable and foreign arrays', async () => {
    const makers = [
      () => Buffer.alloc(9),
      () => new Uint8Array(new SharedArrayBuffer(9)),
      () => resizable(9),
      () => runInNewContext('new Uint8Array(9)'),
    ]
    for (const make of makers) {
      const shards = [make().fill(1), make().fill(2), make()]
      await code[method](shards)
      expect([...shards[2]]).toEqual(Array(9).fill(7))
    }
  })

  test('goes by the real length of a shard', async () => {
    await refusal(() => code[method](three().with(2, lying(bytes(8), 256))))
    await refusal(() => code[method](three().with(0, detach(bytes(256)))))
    const shards = three().map((shard) => lying(shard, 2 ** 30))
    await code[method](shards)
    expect(code.verify(shards)).toBe(true)
  })

  test('survives a getter or a proxy that frees an earlier shard', async () => {
    for (const free of [detach, (view) => view.buffer.resize(1)]) {
      const trap = (list) => free(list[0]) ?? true
      const [first, second] = [0, 1].map(() => [resizable(1 << 20), resizable(1 << 20), resizable(1 << 20)])
      Object.defineProperty(first, 2, { get: () => trap(first) && second[2] })
      await refusal(() => code[method](first))
      await refusal(() =>
        code[method](new Proxy(second, { get: (list, key) => (key !== '2' || trap(list)) && list[key] })),
      )
    }
  })
})

test('gfMul refuses overlap, and a length that is not real', async () => {
  const all = bytes(64)
  await refusal(() => gfMul(2, all, all))
  await refusal(() => gfMulAdd(2, all.subarray(0, 32), all.subarray(31, 63)))
  await refusal(() => gfMul(2, all, lying(bytes(1), 64)))
  await refusal(() => fingerprint(bytes(16), lying(bytes(16), 4096), 16))
  await refusal(() => aggregate(lying(bytes(1), 16), all, 16))
})

test('a getter that calls the same code again does not change what is rebuilt', () => {
  const shards = three()
  code.encode(shards)
  const broken = shards.with(0, bytes(256))
  code.reconstruct(broken, Object.defineProperty([0, 0], 1, { get: () => code.reconstruct(three(), [1]) ?? 0 }))
  expect(broken).toEqual(shards)
})

describe('during an asynchronous call', () => {
  test.each([0, 2, 10])('transferring or shrinking shard %i is an error, and later calls work', async (index) => {
    for (const free of [detach, (view) => view.buffer.resize(100)]) {
      const shards = Array.from({ length: Math.max(3, index + 1) }, () => resizable(4 << 20))
      const call = new ReedSolomon(2, shards.length - 2).encodeAsync(shards)
      free(shards[index])
      expect(await refusal(() => call)).toContain(`shards[${index}] was transferred or shrunk`)
    }
    const shards = three()
    await code.encodeAsync(shards)
    expect(code.verify(shards)).toBe(true)
  })

  test('changing the lists has no effect', async () => {
    const shards = three(2 << 20)
    const [list, missing] = [[...shards], [1]]
    const call = code.reconstructAsync(list, missing)
    list.fill(null)
    missing[0] = 0
    code.reconstruct(three(), [2])
    await call
    expect(code.verify(shards)).toBe(true)
  })

  test('a worker can be terminated', async () => {
    const script = `
      import('tallystick/kernels').then(async ({ ReedSolomon }) => {
        const shards = Array.from({ length: 6 }, () => new Uint8Array(1 << 20))
        for (;; require('node:worker_threads').parentPort.postMessage('busy')) await new ReedSolomon(4, 2).encodeAsync(shards)
      })`
    const worker = new Worker(script, { eval: true })
    expect(await once(worker, 'message')).toEqual(['busy'])
    expect(await worker.terminate()).toBe(1)
  })
})
