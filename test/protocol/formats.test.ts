import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { Reader, Writer } from '../../src/common/codec.js'
import * as protocol from '../../src/protocol/index.js'
import { seeded } from '../support/random.js'
import { byteProduct, derive, fingerprintOf, keystream, parityMatrix, sampleOf, tokensOf, xor } from './reference.js'
import { applyAll, audit, BLOCK, expectBytes, failure, PASSED, upTo, without } from './support.js'

const { Challenge, Owner, respond, Vector } = protocol
const fixture = (name) => readFileSync(new URL(`../fixtures/protocol/v1/${name}.bin`, import.meta.url))
const fixtures = (name) => upTo(3).map((column) => fixture(`${name}-${column}`))

// The fixtures hold 9,000 seeded bytes, dispersed 2+1. The patches append "more", after which came one challenge.
const FILE = Buffer.concat([seeded('protocol fixture').bytes(9000), Buffer.from('more')])

function opened() {
  const vectors = fixtures('vector').map(Vector.fromBytes)
  applyAll(vectors, fixtures('patch'))
  return { owner: Owner.fromBytes(fixture('owner')), vectors, challenge: Challenge.fromBytes(fixture('challenge')) }
}

test('the exports are these', () => {
  const names = 'Challenge Owner TallystickError Vector detectionProbability disperse respond samplesFor'
  expect(Object.keys(protocol).sort().join(' ')).toBe(names)
})

describe('version 1', () => {
  test('opens, verifies, decodes and is written back byte for byte', () => {
    const { owner, vectors, challenge } = opened()
    expectBytes(owner.toBytes(), fixture('owner'))
    expectBytes(challenge.toBytes(), fixture('challenge'))
    expectBytes(Vector.fromBytes(fixture('vector-2')).toBytes(), fixture('vector-2'))
    expectBytes(respond(vectors[2], challenge), fixture('response-2'))
    expect(owner.verify(challenge, fixtures('response'))).toEqual(PASSED)
    expect(audit(owner, vectors)).toEqual(PASSED)
    expectBytes(owner.retrieve(without(vectors, [0])), FILE)
  })

  test('is what the manual says: the key alone gives the parity, the fingerprints and the tokens', () => {
    const reader = new Reader(fixture('owner').subarray(5), 'fixture')
    const key = reader.fixed(32)
    const [m, k, maxBytes, size] = upTo(6).map(() => reader.uint())
    const [seed, rounds, samples, spent] = [reader.fixed(32), reader.uint(), reader.uint(), reader.uint()]
    const [tokens, fingerprints, versions] = [rounds * m * 16, 2 * m * 16, 2 * 16].map((length) => reader.fixed(length))
    expect([m, k, size, spent]).toEqual([2, 1, FILE.length, 1])

    const padded = Buffer.concat([FILE], 4 * BLOCK)
    const blocks = upTo(4).map((block) => padded.subarray(block * BLOCK, (block + 1) * BLOCK))
    const fingerprintKey = derive(key, 'fingerprint').subarray(0, 16)
    expectBytes(Buffer.concat(blocks.map((block) => fingerprintOf(fingerprintKey, block))), fingerprints)

    const set = { seed, samples, slots: Math.ceil(maxBytes / (m * BLOCK)) }
    const rowsIn = (slot) => (slot < 2 ? [fingerprints.subarray(32 * slot, 32 * slot + 32)] : [])
    for (const round of upTo(rounds))
      expectBytes(tokensOf(set, round, m, rowsIn), tokens.subarray(32 * round, 32 * round + 32))

    const matrix = parityMatrix(Uint8Array.from(sampleOf(derive(key, 'points'), 256, 255).slice(0, 3)), m)
    for (const row of [0, 1]) {
      const terms = upTo(m).map((column) =>
        Uint8Array.from(blocks[m * row + column], (byte) => byteProduct(byte, matrix[column][0])),
      )
      const maskKey = derive(key, 'masks', versions.subarray(16 * row, 16 * row + 16))
      const mask = keystream(maskKey, { purpose: 2, column: 2, index: row }, BLOCK)
      expectBytes(opened().vectors[2].block(row), terms.reduce(xor, mask))
    }
  })
})

/** Changes, drops, inserts or cuts a few bytes, mostly in the header, where the counts are. */
function mutated(bytes, random) {
  const place = random.int(random.pick([Math.min(bytes.length, 110), bytes.length]))
  const [head, tail] = [bytes.subarray(0, place), bytes.subarray(place)]
  const noise = random.pick([random.bytes(1), Buffer.alloc(1 + random.int(8), 255), Buffer.of(0)])
  return Buffer.concat(random.int(8) === 0 ? [head] : [head, noise, tail.subarray(random.pick([0, 1, noise.length]))])
}

function withChecksum(bytes) {
  const body = bytes.subarray(0, -32)
  return Buffer.concat([body, createHash('sha256').update(body).digest()])
}

function applied(patch) {
  const vector = Vector.fromBytes(fixture('vector-2'))
  try {
    vector.apply(patch)
  } catch (error) {
    expectBytes(vector.toBytes(), fixture('vector-2'))
    throw error
  }
  return Vector.fromBytes(vector.toBytes())
}

describe.each([
  ['owner', (bytes) => expectBytes(Owner.fromBytes(withChecksum(bytes)).toBytes(), withChecksum(bytes))],
  ['vector-2', (bytes) => expectBytes(Vector.fromBytes(bytes).toBytes(), bytes)],
  ['challenge', (bytes) => expectBytes(Challenge.fromBytes(bytes).toBytes(), bytes)],
  ['patch-2', applied],
])('%s', (name, open) => {
  test('is refused by name in an unknown version, or in place of another format', () => {
    expect(() => open(fixture(name).with(4, 2))).toThrow(failure('UNSUPPORTED_VERSION', /version 2/))
    expect(() => open(fixture('response-0'))).toThrow(failure('MALFORMED', /does not begin/))
  })

  test('is read exactly or refused clearly, whatever is done to it', () => {
    const [random, original] = [seeded(name), fixture(name)]
    const outcomes = upTo(1500).map(() => {
      try {
        open(mutated(original, random))
        return 'read'
      } catch (error) {
        return error.name === 'TallystickError' ? 'refused' : error
      }
    })
    expect(new Set(outcomes)).toEqual(new Set(['read', 'refused']))
  })
})

test('a response with any change names its server and no other', () => {
  const [{ owner, challenge }, responses, random] = [opened(), fixtures('response'), seeded('responses')]
  for (let trial = 0; trial < 600; trial++) {
    const column = random.int(3)
    const sent = mutated(responses[column], random)
    expect(owner.verify(challenge, responses.with(column, sent)).faulty).toEqual(
      sent.equals(responses[column]) ? [] : [column],
    )
  }
})

test('an owner state with any flipped bit is refused', () => {
  const bytes = fixture('owner')
  for (let index = 5; index < bytes.length; index++) {
    expect(() => Owner.fromBytes(bytes.with(index, bytes[index] ^ (1 << (index % 8))))).toThrow(failure('MALFORMED'))
  }
})

test('counts beyond the limits, or beyond the input, are refused', () => {
  const start = (magic) => new Writer({ magic, version: 1 }).fixed(new Uint8Array(16)).uint(0)
  const question = start('TSPC').fixed(new Uint8Array(48)).uint(1_000_001).finish()
  expect(() => Challenge.fromBytes(question)).toThrow(failure('MALFORMED', /limit of 1000000/))
  expect(() => Vector.fromBytes(start('TSPV').uint(1_000_000).finish())).toThrow(failure('MALFORMED', /ends early/))
  const hollow = start('TSPP').uint(1).uint(0).fixed(new Uint8Array(16).fill(1)).uint(0).finish()
  expect(() => Vector.fromPatch(hollow)).toThrow(failure('MALFORMED', /no block/))
})

test('nothing that was read keeps a view of its input', () => {
  const inputs = ['owner', 'challenge', 'vector-0', 'patch-0'].map(fixture)
  const [owner, challenge, vector] = [
    Owner.fromBytes(inputs[0]),
    Challenge.fromBytes(inputs[1]),
    Vector.fromBytes(inputs[2]),
  ]
  vector.apply(inputs[3])
  for (const input of inputs) input.fill(0)
  expectBytes(owner.toBytes(), fixture('owner'))
  expectBytes(challenge.toBytes(), fixture('challenge'))
  expectBytes(vector.toBytes(), opened().vectors[0].toBytes())
})
