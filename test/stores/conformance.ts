import { expect, test } from 'vitest'
import { collect, forEachAhead } from '../../src/common/async.js'
import { aggregate } from '../../src/kernels/index.js'
import { gatherBlocks } from '../../src/stores/gather.js'
import { answerChallenges } from '../../src/stores/respond.js'
import { MAX_OBJECT_BYTES } from '../../src/stores/store.js'
import { seeded } from '../support/random.js'

const random = seeded('conformance')
const same = (a, b) => Buffer.compare(a, b) === 0

async function contentOf(store, name) {
  const size = await store.read(name, 0, new Uint8Array(0))
  const bytes = new Uint8Array(size)
  expect(await store.read(name, 0, bytes)).toBe(size)
  return bytes
}

async function namesIn(store, prefix) {
  return (await collect(store.list(prefix))).map(({ name }) => name).sort()
}

/** The contract of `Store`. `openEmpty` gives a store with nothing in it. `many` objects must span a listing's pages. */
export function conforms(openEmpty, { many = 300 } = {}) {
  const openMarked = async () => {
    const store = await openEmpty()
    await store.write('marker', Uint8Array.of(1))
    return store
  }

  test('a new store holds nothing, and deleting nothing is no error', async () => {
    const store = await openEmpty()
    expect(await store.read('marker', 0, new Uint8Array(10))).toBeUndefined()
    expect(await store.read('a/b/c', 7, new Uint8Array(0))).toBeUndefined()
    await store.delete('a/b/c')
    expect(await namesIn(store, '')).toEqual([])
  })

  test('objects of every size come back exactly', async () => {
    const store = await openMarked()
    for (const size of [0, 1, 4095, 4096, 256 << 10, (256 << 10) + 1, (4 << 20) + 17]) {
      const data = random.bytes(size + 6).subarray(3, size + 3)
      await store.write(`sizes/${size}`, data)
      expect(same(await contentOf(store, `sizes/${size}`), data), `${size} bytes`).toBe(true)
    }
  })

  test('a read fills only what the object holds, and gives the whole size', async () => {
    const store = await openMarked()
    for (const data of [random.bytes(1000), new Uint8Array(0)]) {
      await store.write('a', data)
      for (const offset of [0, 1, 999, 1000, 1001, 2 ** 32 + 1]) {
        for (const length of [0, 1, 999, 1000, 1001]) {
          const around = new Uint8Array(length + 2).fill(7)
          const expected = around.slice()
          expected.set(data.subarray(offset, offset + length), 1)
          expect(await store.read('a', offset, around.subarray(1, -1)), `${offset}+${length}`).toBe(data.length)
          expect(same(around, expected), `${offset}+${length}`).toBe(true)
        }
      }
    }
  })

  test('a write replaces, keeps no hold on its buffer, and a delete removes', async () => {
    const store = await openMarked()
    await store.write('a/b', random.bytes(5000))
    const data = Uint8Array.of(1, 2, 3)
    await store.write('a/b', data)
    data.fill(0)
    expect(await contentOf(store, 'a/b')).toEqual(Uint8Array.of(1, 2, 3))
    await store.delete('a/b')
    expect(await store.read('a/b', 0, data)).toBeUndefined()
    expect(await namesIn(store, '')).toEqual(['marker'])
  })

  test('of writes that race, one wins whole', async () => {
    const store = await openMarked()
    const versions = Array.from({ length: 6 }, (_, i) => new Uint8Array(300_000 + i).fill(i))
    await Promise.all(versions.map((data) => store.write('race/x', data)))
    const found = await contentOf(store, 'race/x')
    expect(same(found, versions[found[0]])).toBe(true)
  })

  test('a listing has the names and sizes under a prefix, which may end anywhere', async () => {
    const store = await openMarked()
    const longest = `${'x'.repeat(127)}/${'y'.repeat(127)}`
    for (const name of ['a/b/c', 'a/b-1', 'a/bc.d', 'ab', '007', longest]) await store.write(name, Buffer.from(name))
    expect(await namesIn(store, '')).toEqual(['007', 'a/b-1', 'a/b/c', 'a/bc.d', 'ab', 'marker', longest])
    expect(await namesIn(store, 'a')).toEqual(['a/b-1', 'a/b/c', 'a/bc.d', 'ab'])
    expect(await namesIn(store, 'a/')).toEqual(['a/b-1', 'a/b/c', 'a/bc.d'])
    expect(await namesIn(store, 'a/b-')).toEqual(['a/b-1'])
    expect(await namesIn(store, 'ab/')).toEqual([])
    expect(await collect(store.list(longest))).toEqual([{ name: longest, bytes: 255 }])
  })

  test('a long listing is complete, and may be left early', async () => {
    const store = await openMarked()
    const names = Array.from({ length: many }, (_, i) => `many/${i % 3}/${i}`)
    await forEachAhead(names, 16, (name) => store.write(name, new Uint8Array(0)))
    for await (const _ of store.list('many/')) break
    expect(await namesIn(store, 'many/')).toEqual(names.sort())
  })

  test('bad names, offsets and sizes are refused', async () => {
    const store = await openMarked()
    const refused = (call, code = 'INVALID_ARGUMENT') => expect(call).rejects.toMatchObject({ code })
    for (const name of [
      '..',
      '../a',
      'a/../b',
      '/a',
      'a//b',
      'A',
      'a b',
      'a\\b',
      'a?b',
      '%2e',
      '.a',
      'x'.repeat(256),
    ]) {
      await refused(store.write(name, new Uint8Array(1)))
      await refused(store.read(name, 0, new Uint8Array(1)))
      await refused(store.delete(name))
      await refused(collect(store.list(name)))
    }
    for (const offset of [-1, 0.5, Number.NaN]) await refused(store.read('marker', offset, new Uint8Array(1)))
    await refused(store.write('large', new Uint8Array(MAX_OBJECT_BYTES + 1)), 'LIMIT_EXCEEDED')
    expect(await namesIn(store, '')).toEqual(['marker'])
  })

  test('scattered blocks come in the order asked for', async () => {
    const store = await openMarked()
    const data = random.bytes(100)
    await store.write('a', data)
    const reads = [
      { name: 'a', offsets: [48, 0, 16, 0, 90, 8] },
      { name: 'b', offsets: [0] },
      { name: 'marker', offsets: [] },
    ]
    const { sizes, blocks } = await gatherBlocks(store, reads, 16)
    const expected = [48, 0, 16, 0, 100, 8, 100].map((from) => Buffer.concat([data.subarray(from, from + 16)], 16))
    expect(sizes).toEqual([100, 'missing', 1])
    expect(same(blocks, Buffer.concat(expected))).toBe(true)
  })

  test('a challenge gets the aggregate of its blocks, or the reason why not', async () => {
    const store = await openMarked()
    const bytes = 8 * 4096 + 150
    const data = { 'seg/a': random.bytes(bytes), [`seg/ab/ab${'0'.repeat(30)}-1`]: random.bytes(bytes) }
    const [a, b] = Object.keys(data)
    for (const name of [a, b]) await store.write(name, data[name])
    const sampled = (name, ...pairs) => ({
      name,
      bytes,
      samples: pairs.map(([block, position]) => ({ block, position })),
    })
    const objects = [sampled(a, [7, 5], [0, 2], [1, 6]), sampled(b, [3, 1])]
    const inOrder = new Uint8Array(6 * 4096)
    for (const { name, samples } of objects) {
      for (const { block, position } of samples) {
        inOrder.set(data[name].subarray(block * 4096, (block + 1) * 4096), (position - 1) * 4096)
      }
    }
    const alpha = random.bytes(16)
    const absent = sampled('seg/c', [0, 3])
    const resized = { ...objects[0], bytes: bytes + 1 }
    const challenges = [objects, [], [...objects, absent], [resized], [resized, absent]]
    const { answers } = await answerChallenges(
      store,
      challenges.map((each) => ({ alpha, objects: each })),
    )
    expect(same(answers[0], aggregate(alpha, inOrder, 4096))).toBe(true)
    expect(same(answers[1], new Uint8Array(4096))).toBe(true)
    expect(answers.slice(2)).toEqual(['missing', 'corrupt', 'missing'])
  })
}
