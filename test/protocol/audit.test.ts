import { describe, expect, test } from 'vitest'
import { Challenge, detectionProbability, Owner, respond, samplesFor } from '../../src/protocol/index.js'
import { fingerprintOf, power, scaled, xor } from './reference.js'
import {
  applyAll,
  ask,
  audit,
  BLOCK,
  copyOf,
  dispersed,
  expectBytes,
  failure,
  PASSED,
  stateOf,
  upTo,
  without,
  xorInto,
} from './support.js'

const blockOf = (response) => response.subarray(-BLOCK)

test('a response is the aggregate of the sampled blocks, and its fingerprint is the token', () => {
  const { owner, vectors } = dispersed('formula', 2 * 20 * BLOCK, {
    dataShards: 2,
    samples: 5,
    maxBytes: 2 * 20 * BLOCK,
  })
  const challenge = owner.challenge()
  const terms = challenge
    .sampledRows()
    .map((row, index) => scaled(power(challenge.alpha, index + 1), vectors[1].block(row)))
  const block = blockOf(respond(vectors[1], challenge))
  expect(terms.length).toBe(5)
  expectBytes(block, terms.reduce(xor))
  const { scheme, tokens } = stateOf(owner)
  expectBytes(fingerprintOf(scheme.fingerprintKey, block), tokens.values.subarray(16, 32))
})

describe('every set of liars is named exactly', () => {
  const ROWS = 6
  const subsets = upTo(32).map((bits) => upTo(5).filter((column) => (bits >> column) & 1))
  const setUp = (seed) => dispersed(seed, 3 * ROWS * BLOCK, { dataShards: 3, parityShards: 2 })

  test.each(
    Object.entries({
      'one flipped bit': (vector, random) => {
        vector.block(random.int(ROWS))[random.int(BLOCK)] ^= 1 << random.int(8)
      },
      'equal flips in two blocks': (vector, random) => {
        const place = random.int(BLOCK)
        for (const row of random.shuffle(upTo(ROWS)).slice(0, 2)) vector.block(row)[place] ^= 1
      },
      'equal flips in two elements of a block': (vector) => xorInto(vector.block(2), [1, 1]),
      'swapped blocks': (vector, random) => {
        const [one, other] = random.shuffle(upTo(ROWS)).map((row) => vector.block(row))
        const kept = one.slice()
        one.set(other)
        other.set(kept)
      },
      'a block of zeros': (vector) => vector.block(ROWS - 1).fill(0),
    }),
  )('after %s', (name, damage) => {
    const { owner, vectors, random } = setUp(name)
    for (const liars of subsets) {
      const held = copyOf(vectors)
      for (const column of liars) damage(held[column], random)
      expect(audit(owner, held)).toMatchObject({ ok: liars.length === 0, faulty: liars, stale: [] })
    }
  })

  test.each(
    Object.entries({
      'no answer': () => undefined,
      'something that is not bytes': () => 'fine',
      'a short answer': ({ own }) => own.subarray(0, -1),
      'a long answer': ({ own }) => Buffer.concat([own, Buffer.of(0)]),
      'an unknown format version': ({ own }) => own.with(4, 9),
      'a replayed response': ({ earlier }) => earlier,
      'a replayed block under the new header': ({ own, earlier }) =>
        Buffer.concat([own.subarray(0, -BLOCK), blockOf(earlier)]),
      "a neighbour's response": ({ neighbour }) => neighbour,
    }),
  )('when they send %s', (name, lie) => {
    const { owner, vectors } = setUp(name)
    let earlier = ask(vectors, owner.challenge())
    for (const liars of subsets) {
      const challenge = owner.challenge()
      const honest = ask(vectors, challenge)
      const sent = honest.map((own, column) =>
        liars.includes(column) ? lie({ own, earlier: earlier[column], neighbour: honest[(column + 1) % 5] }) : own,
      )
      expect(owner.verify(challenge, sent)).toMatchObject({ ok: liars.length === 0, faulty: liars, stale: [] })
      earlier = honest
    }
  })

  test('among 256 servers', () => {
    const { owner, vectors, random } = dispersed('wide', 300 * BLOCK, { dataShards: 200, parityShards: 56 })
    expect(audit(owner, vectors)).toEqual(PASSED)
    const liars = upTo(256).filter((column) => column === 255 || random.int(2))
    for (const column of liars) vectors[column].block(1)[7] ^= 4
    expect(audit(owner, vectors).faulty).toEqual(liars)
  })
})

describe('colluders who keep a codeword', () => {
  test('are named and reported, when all n add one block, which takes no knowledge of P', () => {
    const { owner, vectors, random } = dispersed('all', 50_000)
    const noise = random.bytes(BLOCK)
    for (const vector of vectors) xorInto(vector.block(1), noise)
    expect(audit(owner, vectors)).toEqual({ ok: false, consistent: true, faulty: upTo(6), stale: [], collusion: true })
    const challenge = owner.codewordChallenge()
    expect(owner.verifyCodeword(challenge, ask(vectors, challenge))).toBe(true)
    expect(() => owner.retrieve(vectors)).toThrow(failure('DATA_LOST'))
  })

  test('are named without the honest ones, when k + 1 of them know P', () => {
    const { owner, vectors, random } = dispersed('some', 50_000)
    const codeword = upTo(6).map((column) => (column === 2 ? random.bytes(BLOCK) : new Uint8Array(BLOCK)))
    stateOf(owner).scheme.code.encode(codeword)
    for (const [column, vector] of vectors.entries()) xorInto(vector.block(0), codeword[column])
    expect(audit(owner, vectors)).toEqual({
      ok: false,
      consistent: true,
      faulty: [2, 4, 5],
      stale: [],
      collusion: true,
    })
  })
})

describe('the codeword audit', () => {
  test('needs no token, and finds damage or silence on any one server', () => {
    const { owner, vectors } = dispersed('codeword', 70_000, { tokens: 0 })
    const passes = (held) => {
      const challenge = owner.codewordChallenge()
      return owner.verifyCodeword(challenge, ask(held, challenge))
    }
    expect(passes(vectors)).toBe(true)
    for (const column of upTo(6)) {
      const held = copyOf(vectors)
      held[column].block(3)[100] ^= 1
      expect([passes(held), passes(without(vectors, [column]))]).toEqual([false, false])
    }
  })

  test('samples anew each time, and cannot pass for a challenge with a token', () => {
    const { owner, vectors } = dispersed('anew', 400 * BLOCK, { samples: 20 })
    const [one, other] = [owner.codewordChallenge(), owner.codewordChallenge()]
    expect(one.sampledRows().length).toBe(20)
    expect(one.sampledRows()).not.toEqual(other.sampledRows())
    expect(() => owner.verify(one, ask(vectors, one))).toThrow(failure('INVALID_ARGUMENT', /verifyCodeword/))
  })
})

describe('tokens', () => {
  test('are spent once each, across saving and loading, and running out changes nothing', () => {
    let { owner } = dispersed('spend', 1000, { tokens: 3 })
    const rounds = upTo(3).map(() => {
      const { round } = owner.challenge()
      owner = Owner.fromBytes(owner.toBytes())
      return [round, owner.tokensLeft]
    })
    expect(rounds.join(' ')).toBe('0,2 1,1 2,0')
    const before = owner.toBytes()
    expect(() => owner.challenge()).toThrow(failure('NO_TOKENS', /renewTokens/))
    expectBytes(owner.toBytes(), before)
  })

  test('are renewed with no server, and fit the size that the file has reached', () => {
    const { owner, vectors, random } = dispersed('renew', 0, {
      dataShards: 1,
      tokens: 1,
      samples: 10,
      maxBytes: 100 * BLOCK,
    })
    applyAll(vectors, owner.append(random.bytes(100 * BLOCK)))
    const old = owner.challenge()
    owner.renewTokens(5)
    expect([old.sampledRows().length, owner.challenge().sampledRows().length]).toEqual([100, 10])
    expect(audit(owner, vectors)).toEqual(PASSED)
    expect(owner.tokensLeft).toBe(3)
    expect(() => owner.verify(old, ask(vectors, old))).toThrow(failure('CONFLICT', /renewed/))
  })
})

describe('no verdict is given', () => {
  test('on a challenge that was altered in any byte', () => {
    const { owner, vectors } = dispersed('altered', 100_000)
    owner.challenge()
    const challenge = owner.challenge()
    const [bytes, responses] = [challenge.toBytes(), ask(vectors, challenge)]
    for (const [index, byte] of bytes.entries()) {
      const verify = () => owner.verify(Challenge.fromBytes(bytes.with(index, byte ^ 1)), responses)
      expect(verify).toThrow(expect.objectContaining({ name: 'TallystickError' }))
    }
    expect(owner.verify(Challenge.fromBytes(bytes), responses)).toEqual(PASSED)
  })

  test("on another file's challenge, or on one that a later state issued", () => {
    const [{ owner, vectors }, other] = [dispersed('one', 100), dispersed('other', 100)]
    const older = Owner.fromBytes(owner.toBytes())
    const challenge = owner.challenge()
    const responses = ask(vectors, challenge)
    expect(() => other.owner.verify(challenge, responses)).toThrow(failure('INVALID_ARGUMENT', /another file/))
    expect(() => respond(other.vectors[0], challenge)).toThrow(failure('INVALID_ARGUMENT', /another file/))
    expect(() => older.verify(challenge, responses)).toThrow(failure('CONFLICT', /did not issue/))
    expect(() => owner.verify(challenge, responses.slice(1))).toThrow(failure('INVALID_ARGUMENT', /one for each/))
  })
})

describe('detection', () => {
  test.each([
    [300, 0.951],
    [460, 0.99],
  ])('with %i samples of damage to one block in 100 matches the formula over 2,000 rounds', (samples, published) => {
    const [rows, rounds] = [10_000, 2000]
    const options = { dataShards: 1, parityShards: 1, tokens: rounds, samples, maxBytes: rows * BLOCK }
    const { owner, vectors, random } = dispersed(`detect ${samples}`, rows * BLOCK, options)
    const damaged = new Set(random.shuffle(upTo(rows)).slice(0, rows / 100))
    for (const row of damaged) vectors[0].block(row)[random.int(BLOCK)] ^= 1
    let [named, disagreements] = [0, 0]
    for (let round = 0; round < rounds; round++) {
      const challenge = owner.challenge()
      const caught = owner.verify(challenge, [respond(vectors[0], challenge), undefined]).faulty.includes(0)
      named += Number(caught)
      disagreements += Number(caught !== challenge.sampledRows().some((row) => damaged.has(row)))
    }
    const expected = detectionProbability(samples, 0.01)
    expect(disagreements).toBe(0)
    expect(expected).toBeCloseTo(published, 3)
    expect(Math.abs(named / rounds - expected)).toBeLessThan(3 * Math.sqrt((expected * (1 - expected)) / rounds))
  })

  test('samplesFor gives the fewest samples that suffice', () => {
    expect([samplesFor(0.95, 0.01), samplesFor(0.99, 0.01), samplesFor(0, 0), samplesFor(1, 1)]).toEqual([
      299, 459, 0, 1,
    ])
    for (const fraction of [1e-9, 0.001, 0.01, 0.05]) {
      for (const samples of [1, 2, 29, 300, 460])
        expect(samplesFor(detectionProbability(samples, fraction), fraction)).toBe(samples)
    }
    expect([detectionProbability(0, 1), detectionProbability(5, 0), detectionProbability(1, 1)]).toEqual([0, 0, 1])
  })

  test('the formulas refuse what has no answer', () => {
    const calls = [
      () => samplesFor(1, 0.5),
      () => samplesFor(0.5, 0),
      () => samplesFor(99, 0.1),
      () => detectionProbability(1.5, 0.1),
      () => detectionProbability(1, Number.NaN),
    ]
    for (const call of calls) expect(call).toThrow(failure('INVALID_ARGUMENT'))
  })
})
