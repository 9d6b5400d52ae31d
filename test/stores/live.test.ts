import { createCipheriv } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { Reader, Writer } from '../../src/common/codec.js'
import { aggregateAt } from '../../src/kernels/extension.js'
import { fingerprint } from '../../src/kernels/index.js'
import { judgeLive } from '../../src/protocol/live.js'
import { deriveScheme } from '../../src/protocol/scheme.js'
import { answerChallenges } from '../../src/stores/respond.js'
import { objectBytes } from '../../src/stores/vault-objects.js'
import { decodeAnswers, decodeChallenges, encodeAnswers, encodeChallenges } from '../../src/stores/wire.js'
import { callsTo, printAt } from '../support/quick.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { open, rawRequest, serve } from '../support/servers.js'
import { expectBytes, TestStore } from '../support/vault.js'
import { mutate } from './mutate.js'

const alpha = seeded('alpha').bytes(16)
const sampled = (name, bytes, ...pairs) => ({
  name,
  bytes,
  samples: pairs.map(([block, position]) => ({ block, position })),
})
const sum = (pieces, positions) => aggregateAt(alpha, Buffer.concat(pieces), pieces[0].length, positions)

test('pads are the AES-GCM keystream of the trailer, as node:crypto makes it', async () => {
  const random = seeded('pads')
  const scheme = deriveScheme(random.bytes(32), 3, 0)
  const keys = [random.bytes(32), random.bytes(32)]
  const places = [0, 1, 255, 256, 2 ** 32 + 5].flatMap((segment) => [1023, 0, 7].map((block) => ({ segment, block })))
  const inOrder = keys.flatMap((key) => places.map((place) => ({ ...place, key })))
  for (const rows of [inOrder, random.shuffle(inOrder)]) {
    const samples = rows.map((row, index) => ({ ...row, row: 0, version: 0, position: 1 + 3 * index }))
    const positions = samples.map(({ position }) => position)
    const answerOf = async (column) => {
      const blocks = samples.map(() => random.bytes(4096))
      const sealed = samples.map(({ key, segment, block }, index) => {
        const nonce = Buffer.of(3, column, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0)
        nonce.writeUIntLE(segment, 2, 6)
        const print = fingerprint(scheme.fingerprintKey, blocks[index], 4096)
        const plain = Buffer.concat([Buffer.alloc(16 * block), print])
        return createCipheriv('aes-256-gcm', key, nonce).update(plain).subarray(-16)
      })
      return Buffer.concat([await sum(blocks, positions), await sum(sealed, positions)])
    }
    const [a, b, c] = [await answerOf(0), await answerOf(1), await answerOf(2)]
    const faultyIn = async (...answers) => (await judgeLive(scheme, alpha, samples, answers)).faulty
    expect(await faultyIn(a, b, c)).toEqual([])
    expect(await faultyIn(undefined, b, c)).toEqual([0])
    expect(await faultyIn(a, c, b)).toEqual([1, 2])
  }
})

describe('a live answer', () => {
  const object = Buffer.from(seeded('segment').bytes(objectBytes(300)))
  const challengeFor = (...blocks) => ({
    alpha,
    objects: [sampled('segments/a', object.length, ...blocks.map((block, index) => [block, index + 1]))],
  })
  async function holding(store) {
    await store.write('marker', Uint8Array.of(1))
    await store.write('segments/a', object)
    return store
  }

  test.each([
    ['memory', () => new TestStore('memory')],
    ['a bucket', () => new TestStore('test://bucket')],
    ['a folder', () => open(scratch())],
    ['a server', async () => (await serve()).store],
  ])('from %s is the sum of the blocks, and that of their fingerprints', async (_, make) => {
    const blocks = [0, 2, 150, 299]
    const part = (offset, length) => object.subarray(offset, offset + length)
    const expected = Buffer.concat([
      await sum(
        blocks.map((block) => part(4096 * block, 4096)),
        [1, 2, 3, 4],
      ),
      await sum(
        blocks.map((block) => part(printAt(object, block), 16)),
        [1, 2, 3, 4],
      ),
    ])
    const others = [sampled('absent', 5), sampled('segments/a', objectBytes(301), [300, 1]), sampled('marker', 1)]
    const challenges = [challengeFor(...blocks), ...others.map((other) => ({ alpha, objects: [other] }))]
    const { answers } = await answerChallenges(await holding(await make()), challenges, { live: true })
    expectBytes(answers[0], expected)
    expect(answers.slice(1, 3)).toEqual(['missing', 'corrupt'])
    expectBytes(answers[3], new Uint8Array(4112))
  })

  test('is read from a remote store across small gaps, and from a local one without them', async () => {
    const readsOf = async (location) => {
      const store = await holding(new TestStore(location))
      const calls = callsTo(store)
      await answerChallenges(store, [challengeFor(0, 2, 5, 200)], { live: true })
      return calls.map(({ length }) => length)
    }
    expect(await readsOf('test://bucket')).toEqual([3 * 4096, 4096, 4096, 6 * 16, 16])
    expect(await readsOf('memory')).toEqual([...Array(4).fill(4096), ...Array(4).fill(16)])
  })

  test('is refused to anyone but the owner, and for an object that is no segment', async () => {
    const { url } = await serve()
    const post = (challenge, options) =>
      rawRequest(url, 'POST', '/v1/live-challenges', { body: encodeChallenges([challenge], true), ...options })
    expect((await post(challengeFor(0), { token: null })).status).toBe(401)
    expect((await post({ alpha, objects: [sampled('a', 8192, [0, 1])] })).status).toBe(400)
    expect((await post({ alpha, objects: [sampled('a', objectBytes(300), [300, 1])] })).status).toBe(400)
  })
})

describe('version 1 of the live formats', () => {
  const fixture = (name) => new Uint8Array(readFileSync(new URL(`../fixtures/wire/${name}`, import.meta.url)))
  const id = '3f00112233445566778899aabbccddee'
  const CHALLENGES = [
    {
      alpha: new Uint8Array(16).fill(9),
      objects: [
        sampled(`pages/3f/${id}-0`, 77),
        sampled(`segments/3f/${id}-0`, objectBytes(1024), [1023, 1], [3, 300]),
        sampled(`segments/3f/${id}-17`, objectBytes(2), [1, 2]),
      ],
    },
    { alpha: new Uint8Array(16).fill(1), objects: [] },
  ]
  const ANSWERS = ['missing', Uint8Array.from({ length: 4112 }, (_, i) => i % 251), 'corrupt']

  /** The request with other columns, so that a fault reaches the parser behind the compression. */
  function withColumns(request, change) {
    const reader = new Reader(request, { magic: 'TSLC', version: 1, label: 'request' })
    for (const _ of ['alphas', 'ids']) reader.list(4096, () => reader.fixed(16))
    const writer = new Writer().fixed(request.subarray(0, request.length - reader.remaining))
    return writer.bytes(deflateRawSync(change(inflateRawSync(reader.bytes())))).finish()
  }

  function expectEveryOutcome(rounds, parse) {
    const outcomes = new Set()
    for (let round = 0; round < rounds; round++) {
      try {
        parse(round)
        outcomes.add('accepted')
      } catch (error) {
        outcomes.add(error.code ?? error.stack)
      }
    }
    expect([...outcomes].sort()).toEqual(['MALFORMED', 'UNSUPPORTED_VERSION', 'accepted'])
  }

  test('its committed request and reply still open', () => {
    expect(decodeChallenges(fixture('live-challenges-v1.bin'), true)).toEqual(CHALLENGES)
    expect(decodeAnswers(fixture('live-answers-v1.bin'), 3, true)).toEqual(ANSWERS)
    expect(encodeAnswers(ANSWERS, true)).toEqual(fixture('live-answers-v1.bin'))
  })

  test('another version is refused by name, and so are the formats of precomputed tokens', () => {
    expect(() => decodeChallenges(fixture('live-challenges-v1.bin').with(4, 2), true)).toThrow(/format version 2/)
    expect(() => decodeAnswers(fixture('live-answers-v1.bin').with(4, 2), 3, true)).toThrow(/format version 2/)
    expect(() => decodeChallenges(fixture('challenges-v1.bin'), true)).toThrow(/live challenge request/)
    expect(() => decodeAnswers(fixture('answers-v1.bin'), 3, true)).toThrow(/live challenge reply/)
  })

  test('a mutated request is refused, or samples only fingerprints that lie within their objects', () => {
    const random = seeded('live requests')
    const request = fixture('live-challenges-v1.bin')
    expectEveryOutcome(3000, (round) => {
      const bytes = round % 2 ? mutate(request, random) : withColumns(request, (columns) => mutate(columns, random))
      for (const { bytes: length, samples } of decodeChallenges(bytes, true).flatMap(({ objects }) => objects)) {
        const rows = (length - 21) / 4112
        expect(samples.every(({ block, position }) => Number.isInteger(rows) && block < rows && position > 0)).toBe(
          true,
        )
      }
    })
  })

  test('a mutated reply is refused, or is exactly what it would be encoded from', () => {
    const random = seeded('live replies')
    expectEveryOutcome(2000, (round) => {
      const bytes = mutate(encodeAnswers(round % 2 ? ANSWERS : ['corrupt', 'missing', 'missing'], true), random)
      expect(Buffer.compare(encodeAnswers(decodeAnswers(bytes, 3, true), true), bytes)).toBe(0)
    })
  })
})
