import { getEventListeners } from 'node:events'
import { expect, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { toHex } from '../../src/common/codec.js'
import { TallystickError } from '../../src/common/errors.js'
import { aggregate } from '../../src/kernels/index.js'
import { withDeadline } from '../../src/stores/deadline.js'
import { gatherBlocks } from '../../src/stores/gather.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { answerChallenges } from '../../src/stores/respond.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { serve } from '../support/servers.js'

const random = seeded('respond')
const alpha = random.bytes(16)
const data = random.bytes(16 * 4096)
const challengeOf = (blocks, name = 'a') => ({
  alpha,
  objects: [{ name, bytes: data.length, samples: blocks.map((block, i) => ({ block, position: i + 1 })) }],
})
const expectedFor = (blocks) =>
  toHex(aggregate(alpha, Buffer.concat(blocks.map((b) => data.subarray(b * 4096, (b + 1) * 4096))), 4096))

async function filled() {
  const store = new MemoryStore()
  await store.write('a', data)
  return store
}

test('challenges past the limits of one request are cut up, and the pieces add up', async () => {
  const memory = await filled()
  const { store, log } = await serve({ store: memory })
  const samples = [
    [3],
    Array.from({ length: 5000 }, () => random.int(16)),
    ...Array.from({ length: 300 }, (_, i) => [i % 16]),
  ]
  const challenges = samples.map((blocks) => challengeOf(blocks))
  const expected = samples.map(expectedFor)
  expect((await answerChallenges(memory, challenges)).answers.map(toHex)).toEqual(expected)
  const { answers, bytesMoved } = await answerChallenges(withDeadline(store, 60_000), challenges)
  expect(answers.map(toHex)).toEqual(expected)
  await eventually(() => expect(log).toHaveLength(4))
  const onServer = log.reduce((sum, { bytesIn, bytesOut }) => sum + bytesIn + bytesOut, 0)
  expect(onServer - bytesMoved).toBeGreaterThanOrEqual(0)
  expect(onServer - bytesMoved).toBeLessThan(8 * log.length)
  expect((await answerChallenges(store, challenges)).answers.map(toHex)).toEqual(expected)
})

test('only the sampled blocks are read, and neighbours together', async () => {
  const store = await filled()
  const read = vi.spyOn(store, 'read')
  const { bytesMoved } = await answerChallenges(store, [challengeOf([9, 2, 4, 3])])
  expect(read.mock.calls.map(([, offset, into]) => [offset / 4096, into.length / 4096])).toEqual([
    [2, 3],
    [9, 1],
  ])
  expect(bytesMoved).toBe(4 * 4096)
})

test('an unreadable object spoils its own challenge alone', async () => {
  const store = await filled()
  const read = store.read.bind(store)
  store.read = async (name, ...rest) => {
    if (name === 'bad') throw new TallystickError('STORE_FAULT', 'Bad sector.')
    return name === 'odd' ? Number.NaN : read(name, ...rest)
  }
  const { answers } = await answerChallenges(
    store,
    ['bad', 'odd', 'a'].map((name) => challengeOf([1], name)),
  )
  expect([answers[0], answers[1], toHex(answers[2])]).toEqual(['corrupt', 'corrupt', expectedFor([1])])
})

test('when a store fails, its other reads are abandoned and no more begin', async () => {
  const signals = []
  const read = (_name, _offset, _into, { signal }) =>
    signals.push(signal) === 5 ? Promise.reject(new Error('gone')) : new Promise(() => {})
  const { signal } = new AbortController()
  const reads = [{ name: 'a', offsets: Array.from({ length: 500 }, (_, i) => 100 * i) }]
  const gathering = gatherBlocks(withDeadline({ read }, 60_000), reads, 16, { signal })
  await expect(gathering).rejects.toMatchObject({ code: 'STORE_UNREACHABLE', message: 'gone' })
  expect(signals).toHaveLength(32)
  expect(signals.filter(({ aborted }) => aborted)).toHaveLength(31)
  expect(getEventListeners(signal, 'abort')).toEqual([])
})

test('answers of the wrong shape are corrupt, and the wrong number of them is a fault', async () => {
  const challenges = Array(4).fill(challengeOf([0]))
  const ask = (reply) => answerChallenges({ respond: async () => reply }, challenges)
  const { answers } = await ask([new Uint8Array(4095), 'fine', null, 'missing'])
  expect(answers).toEqual(['corrupt', 'corrupt', 'corrupt', 'missing'])
  for (const reply of [[], Array(5).fill('missing'), 'four']) {
    await expect(ask(reply)).rejects.toMatchObject({ code: 'STORE_FAULT' })
  }
})

test('a deadline ends a call that ignores its signal, and an abort is told apart from it', async () => {
  const never = () => new Promise(() => {})
  const stuck = { read: never, list: () => ({ [Symbol.asyncIterator]: () => ({ next: never }) }) }
  const late = { code: 'STORE_UNREACHABLE', message: 'No answer in 5 ms.' }
  await expect(withDeadline(stuck, 5).read('a', 0, data)).rejects.toMatchObject(late)
  await expect(collect(withDeadline(stuck, 5).list(''))).rejects.toMatchObject(late)
  const interrupted = withDeadline(stuck, 60_000).read('a', 0, data, { signal: AbortSignal.timeout(5) })
  await expect(interrupted).rejects.toMatchObject({ code: 'ABORTED' })
})
