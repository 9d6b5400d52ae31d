import { expect, test } from 'vitest'
import { createChallenge, PublicKey, SecretKey, tagColumns, verify, verifyBatch } from '../../src/public-audit/index.js'
import { seeded } from '../support/random.js'
import { Fp12, G2, hashName, pair, sum, view, W } from './oracle.js'
import { audited, flipped, forOracle, MU_AT, plus, storedFile, withElement } from './support.js'

const failing = async (audits) => (await verifyBatch(audits)).invalid.map(({ index }) => index)

test('a batch across owners, files and forms names exactly the invalid proofs', async () => {
  const random = seeded('batch')
  const keys = [1, 2, 3, 3, 5].map((sectors) => SecretKey.generate({ sectors }))
  const pairs = []
  for (let i = 0; i < 21; i++) {
    const stored = await storedFile(100 + i, undefined, random.pick(keys))
    const options = { zeroKnowledge: i % 2 === 0 }
    pairs.push([await audited(stored, options), await audited({ ...stored, data: flipped(stored.data, i) }, options)])
  }
  for (const count of [0, 1, 1, 2, 5, 11, 20, 21]) {
    const bad = random
      .shuffle([...pairs.keys()])
      .slice(0, count)
      .sort((a, b) => a - b)
    const { ok, invalid } = await verifyBatch(pairs.map((pair, index) => pair[Number(bad.includes(index))]))
    expect(invalid.map(({ index }) => index)).toEqual(bad)
    expect(ok).toBe(count === 0)
  }
})

test('malformed proofs keep their places among the others, also in a batch of several calls', async () => {
  const good = await audited(await storedFile(50))
  const audits = new Array(260).fill(good)
  audits[0] = { ...good, proof: flipped(good.proof, 4, 3) }
  audits[100] = { ...good, proof: new Uint8Array() }
  audits[259] = withElement(good, MU_AT, plus(1n))
  expect((await verifyBatch(audits)).invalid).toEqual([
    { index: 0, reason: expect.stringContaining('format version 2') },
    { index: 100, reason: expect.stringContaining('ends early') },
    { index: 259, reason: expect.stringContaining('does not match') },
  ])
  expect(await verifyBatch([])).toEqual({ ok: true, invalid: [] })
})

test('the 14 columns of one file are told apart, before and after their key has its table', async () => {
  const key = SecretKey.generate({ sectors: 40, columns: 14 })
  const columns = Array.from({ length: 14 }, (_, seed) => seeded(seed).bytes(3000))
  const { statement, tags } = await tagColumns(key, columns)
  const publicKey = await PublicKey.fromBytes((await key.publicKey()).toBytes())
  for (const bad of [[3, 13], [], [0]]) {
    const challenge = createChallenge()
    const answer = (data, column) => {
      const held = bad.includes(column) ? flipped(data, 2999) : data
      return audited({ publicKey, statement, column, data: held, tags: tags[column] }, { challenge })
    }
    expect(await failing(await Promise.all(columns.map(answer)))).toEqual(bad)
  }
})

function residue(audit) {
  const { u, v, weights, names, r, sigma, mu, varsigma, gamma } = view(forOracle(audit))
  const right = sum(names.map(hashName), weights).multiplyUnsafe(gamma).add(sum(u, mu))
  const left = sigma.multiplyUnsafe(gamma).subtract(W.multiplyUnsafe(varsigma))
  return Fp12.div(Fp12.mul(r, pair(left, G2.BASE)), pair(right, v))
}

test.each([
  ['one owner, through μ', true, MU_AT],
  ['two owners, through ς', false, MU_AT + 3 * 32],
])('two bad proofs built to cancel are both named: %s', async (_, sameOwner, offset) => {
  const first = await storedFile(100)
  const second = await storedFile(101, { sectors: 3 }, sameOwner ? first.key : undefined)
  const good = await audited(first)
  const up = withElement(await audited(first), offset, plus(12345n))
  const down = withElement(await audited(second), offset, plus(-12345n))
  // A batch without weights would accept the pair.
  expect(Fp12.eql(Fp12.mul(residue(up), residue(down)), Fp12.ONE)).toBe(true)
  expect([await verify(up), await verify(down)]).toEqual([false, false])
  expect(await failing([up, down])).toEqual([0, 1])
  expect(await failing([good, up, down, good])).toEqual([1, 2])
})
