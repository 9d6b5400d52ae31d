import { readFileSync } from 'node:fs'
import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Reader, toHex, Writer } from '../../src/common/codec.js'
import { decodeListing, encodeListing } from '../../src/stores/listing.js'
import { isObjectName } from '../../src/stores/store.js'
import {
  decodeAnswers,
  decodeChallenges,
  encodeAnswers,
  encodeChallenges,
  MAX_CHALLENGE_BYTES,
} from '../../src/stores/wire.js'
import { seeded } from '../support/random.js'
import { mutate } from './mutate.js'

const fixture = (name) => new Uint8Array(readFileSync(new URL(`../fixtures/wire/${name}`, import.meta.url)))
const FORMAT = { magic: 'TSWC', version: 1, label: 'request' }
const alpha = new Uint8Array(16).fill(9)
const id = '3f00112233445566778899aabbccddee'
const sampled = (name, bytes, ...pairs) => ({
  name,
  bytes,
  samples: pairs.map(([block, position]) => ({ block, position })),
})

const CHALLENGES = [
  {
    alpha,
    objects: [
      sampled('marker', 5),
      sampled(`segments/3f/${id}-0`, 4_210_000, [1000, 1], [3, 300]),
      sampled(`segments/3f/${id}-17`, 8192, [1, 2]),
      sampled(`tags/${'ab'.repeat(16)}`, 4096, [0, 4]),
    ],
  },
  { alpha: new Uint8Array(16).fill(1), objects: [] },
]
const ANSWERS = ['missing', Uint8Array.from({ length: 4096 }, (_, i) => i % 251), 'corrupt']

/** The same request with other columns, so that a fault reaches the parser behind the compression. */
function withColumns(request, change) {
  const reader = new Reader(request, FORMAT)
  for (const _ of ['alphas', 'ids']) reader.list(4096, () => reader.fixed(16))
  const head = request.subarray(0, request.length - reader.remaining)
  return new Writer()
    .fixed(head)
    .bytes(deflateRawSync(change(inflateRawSync(reader.bytes()))))
    .finish()
}

function codeThrownBy(parse) {
  try {
    parse()
    return 'accepted'
  } catch (error) {
    return error.code ?? error.stack
  }
}

describe('version 1', () => {
  test('its committed request and reply still open', () => {
    expect(decodeChallenges(fixture('challenges-v1.bin'))).toEqual(CHALLENGES)
    expect(decodeAnswers(fixture('answers-v1.bin'), 3)).toEqual(ANSWERS)
    expect(encodeAnswers(ANSWERS)).toEqual(fixture('answers-v1.bin'))
  })

  test('another version is refused by name', () => {
    expect(() => decodeChallenges(fixture('challenges-v1.bin').with(4, 2))).toThrow(/request has format version 2/)
    expect(() => decodeAnswers(fixture('answers-v1.bin').with(4, 2), 3)).toThrow(/reply has format version 2/)
  })
})

describe('a challenge request', () => {
  test('keeps every sample of every name', () => {
    const random = seeded('names')
    const flat = (challenges) =>
      challenges.map(({ objects }) =>
        objects.flatMap((o) => o.samples.map((s) => `${o.name} ${o.bytes} ${s.block} ${s.position}`)).sort(),
      )
    const parts = ['a', '3f', id, `3f/${id}`, `0${id}`, `${id}-${id}`, 'f'.repeat(31), 'ff', 'f'.repeat(40)]
    const some = (bound, make) => Array.from({ length: 1 + random.int(bound) }, make)
    const object = () => {
      const pairs = some(4, () => [random.int(16384), 1 + random.int(2 ** 20)])
      return sampled(some(3, () => random.pick(parts)).join('/'), 2 ** 26, ...pairs)
    }
    for (let round = 0; round < 100; round++) {
      const challenges = some(3, () => ({ alpha, objects: some(5, object) }))
      expect(flat(decodeChallenges(encodeChallenges(challenges)))).toEqual(flat(challenges))
    }
  })

  test('fits the body limit at its largest', () => {
    const random = seeded('largest')
    const name = () =>
      `${toHex(random.bytes(16))}${Array.from(random.bytes(223), (b) => (b % 36).toString(36)).join('')}`
    const objects = Array.from({ length: 4096 }, (_, i) =>
      sampled(name(), 2 ** 26 - i, [random.int(16000), 1 + 255 * i]),
    )
    const request = encodeChallenges([{ alpha, objects }])
    expect(request.length).toBeLessThan(MAX_CHALLENGE_BYTES)
    expect(decodeChallenges(request)[0].objects).toEqual(objects)
  })

  const full = sampled('a', 4096, ...Array.from({ length: 4096 }, (_, i) => [0, i + 1]))
  const one = (...objects) => [{ alpha, objects }]
  test.each([
    ['a name that climbs', one(sampled('../a', 4096, [0, 1])), /name is not valid/],
    ['a block past the end', one(sampled('a', 8191, [1, 1])), /outside its object/],
    ['position zero', one(sampled('a', 4096, [0, 0])), /position is zero/],
    ['a position past the limit', one(sampled('a', 4096, [0, 2 ** 20 + 1])), /above the limit/],
    ['an object past the limit', one(sampled('a', 2 ** 26 + 1)), /above the limit/],
    ['one sample too many', [...one(full), ...one(sampled('b', 0))], /more than 4096 samples/],
    ['one challenge too many', Array(257).fill({ alpha, objects: [] }), /above the limit of 256/],
  ])('is refused with %s', (_, challenges, message) => {
    expect(() => decodeChallenges(encodeChallenges(challenges))).toThrow(message)
  })

  test('is refused when it inflates without bound', () => {
    const bomb = withColumns(encodeChallenges(CHALLENGES), () => new Uint8Array(3 << 20))
    expect(() => decodeChallenges(bomb)).toThrow(/at most 2097152 bytes/)
  })
})

describe('under seeded fuzzing', () => {
  test('a request is refused, or is within every limit', () => {
    const random = seeded('requests')
    const request = encodeChallenges(CHALLENGES)
    const outcomes = new Set()
    for (let round = 0; round < 6000; round++) {
      const bytes = round % 2 ? mutate(request, random) : withColumns(request, (columns) => mutate(columns, random))
      const parse = () => {
        for (const { name, bytes: size, samples } of decodeChallenges(bytes).flatMap(({ objects }) => objects)) {
          expect(isObjectName(name) && size <= 2 ** 26).toBe(true)
          expect(samples.every((s) => 4096 * (s.block + 1) <= size && s.position > 0 && s.position <= 2 ** 20)).toBe(
            true,
          )
        }
      }
      outcomes.add(codeThrownBy(parse))
    }
    expect([...outcomes].sort()).toEqual(['MALFORMED', 'UNSUPPORTED_VERSION', 'accepted'])
  })

  test('a reply is refused, or is exactly what it would be encoded from', () => {
    const random = seeded('replies')
    const outcomes = new Set()
    for (let round = 0; round < 4000; round++) {
      const bytes = mutate(encodeAnswers(round % 2 ? ANSWERS : ['corrupt', 'missing', 'missing']), random)
      outcomes.add(codeThrownBy(() => expect(Buffer.compare(encodeAnswers(decodeAnswers(bytes, 3)), bytes)).toBe(0)))
    }
    expect([...outcomes].sort()).toEqual(['MALFORMED', 'UNSUPPORTED_VERSION', 'accepted'])
  })

  test('a listing is refused, or has only objects under the prefix', async () => {
    const random = seeded('listings')
    const objects = ['a/1', 'a/2.x', `a/${id}`].map((name, bytes) => ({ name, bytes }))
    const listing = Buffer.concat(await collect(encodeListing(objects)))
    const decode = (bytes, cut) => collect(decodeListing([bytes.subarray(0, cut), bytes.subarray(cut)], 'a/'))
    for (let cut = 0; cut < listing.length; cut++) {
      expect(await decode(listing, cut)).toEqual(objects)
      await expect(decode(listing.subarray(0, cut), 0)).rejects.toThrow(/has no end/)
    }
    const isSound = ({ name, bytes }) => isObjectName(name) && name.startsWith('a/') && Number.isSafeInteger(bytes)
    const outcomes = new Set()
    for (let round = 0; round < 2000; round++) {
      const decoded = decode(mutate(listing, random), random.int(listing.length))
      outcomes.add(await decoded.then((found) => (found.every(isSound) ? 'accepted' : found)).catch(({ code }) => code))
    }
    expect([...outcomes].sort()).toEqual(['STORE_FAULT', 'accepted'])
  })
})

test('an endless listing of valid names is cut off', async () => {
  function* endless() {
    for (let i = 0; ; i++) yield Buffer.from(`a${i} 1\n`)
  }
  await expect(collect(decodeListing(endless(), '', 1000))).rejects.toThrow(/more than 1000 objects/)
})
