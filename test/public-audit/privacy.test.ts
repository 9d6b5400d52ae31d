import { expect, test } from 'vitest'
import { verify } from '../../src/public-audit/index.js'
import { Fp12, Fr, G2, hashName, pair, sum, view, W } from './oracle.js'
import { audited, forOracle, sectorsOf, storedFile } from './support.js'

/** Gauss-Jordan elimination on rows of coefficients followed by right-hand sides. */
function solve(equations) {
  const rows = equations.map((row) => [...row])
  for (const pivot of rows.keys()) {
    const scale = Fr.inv(rows[pivot][pivot])
    const unit = rows[pivot].map((value) => Fr.mul(value, scale))
    for (const [i, row] of rows.entries()) {
      rows[i] = i === pivot ? unit : row.map((value, k) => Fr.sub(value, Fr.mul(row[pivot], unit[k])))
    }
  }
  return rows.map((row) => row.slice(rows.length))
}

const combine = (weights, blocks) =>
  blocks[0].map((_, j) => Fr.create(weights.reduce((total, weight, i) => total + weight * blocks[i][j], 0n)))

test.each([false, true])(
  'the data follows from unmasked sums, and not from proofs (zeroKnowledge: %s)',
  async (zeroKnowledge) => {
    const stored = await storedFile(93 * 5)
    const blocks = [0, 1, 2, 3, 4].map((i) => sectorsOf(stored.data.subarray(93 * i), 3))
    const audits = await Promise.all(blocks.map(() => audited(stored, { zeroKnowledge })))
    for (const audit of audits) expect(await verify(audit)).toBe(true)
    const seen = audits.map((audit) => view(forOracle(audit)))

    // What a store would send without masks: μ_j = γ · Σ ν_i m_ij.
    const unmasked = seen.map((one) => ({
      ...one,
      mu: combine(one.weights, blocks).map((value) => Fr.mul(value, one.gamma)),
    }))
    const attack = (views) =>
      solve(views.map(({ weights, mu, gamma }) => [...weights, ...mu.map((value) => Fr.div(value, gamma))]))
    expect(attack(unmasked)).toEqual(blocks)
    for (const value of attack(seen).flat()) expect(blocks.flat()).not.toContain(value)

    // A mask that served twice, in one proof or in two, could be subtracted away.
    const masks = seen.flatMap(({ mu }, i) => mu.map((value, j) => Fr.sub(value, unmasked[i].mu[j])))
    expect(new Set(masks).size).toBe(15)
  },
)

test('answering one challenge twice uses fresh masks', async () => {
  const stored = await storedFile(93)
  const first = await audited(stored)
  const [a, b] = [first, await audited(stored, { challenge: first.challenge })].map((audit) => view(forOracle(audit)))
  expect(Fp12.eql(a.r, b.r) || a.sigma.equals(b.sigma)).toBe(false)
})

test('a guess is confirmed against the masked form, and not against the zero-knowledge form, which is the default', async () => {
  const [yes, no] = ['the vote is: yes', 'the vote is: no!'].map((text) => new TextEncoder().encode(text))
  const stored = await storedFile(yes, { sectors: 1 })
  const confirms = (audit, guess) => {
    const { u, v, weights, names, r, sigma, mu, varsigma, gamma } = view(forOracle(audit))
    const sums = combine(weights, [sectorsOf(guess, 1)])
    const bySigma = Fp12.eql(pair(sigma, G2.BASE), pair(sum(names.map(hashName), weights).add(sum(u, sums)), v))
    // R commits to the masks, and a guess implies them.
    const implied = pair(sum(u, [Fr.sub(mu[0], Fr.mul(gamma, sums[0]))]), v)
    const byMasks = [implied, Fp12.mul(implied, pair(W.multiplyUnsafe(varsigma), G2.BASE))].some((value) =>
      Fp12.eql(r, value),
    )
    return { bySigma, byMasks }
  }
  const [masked, hidden] = [await audited(stored, { zeroKnowledge: false }), await audited(stored)]
  expect([await verify(masked), await verify(hidden)]).toEqual([true, true])
  expect(confirms(masked, yes)).toEqual({ bySigma: true, byMasks: true })
  expect(confirms(masked, no)).toEqual({ bySigma: false, byMasks: false })
  for (const guess of [yes, no]) expect(confirms(hidden, guess)).toEqual({ bySigma: false, byMasks: false })
})
