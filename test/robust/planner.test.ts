import { describe, expect, test } from 'vitest'
import {
  chooseDownload,
  damageMin,
  decideGroups,
  decideMinimumBlocks,
  detectionProbability,
  locateParity,
  lossProbability,
  minimumDownload,
  planPaper,
  planRobust,
  recoveryProbability,
} from '../../src/robust/index.js'

const PAPER = { blocks: 128_000, symbolsPerBlock: 4096, sampledBlocks: 1188 }

describe("the paper's example", () => {
  const plan = planPaper(PAPER)

  test('gives C, Damage_min, x and D', () => {
    expect(plan).toMatchObject({
      paritySymbols: 49_152_000,
      checkedSymbols: 417_090,
      unseenSymbols: 2713,
      downloadSymbols: 18_452,
    })
    expect(plan.damageMin.toExponential(3)).toBe('5.520e-5')
  })

  test('gives D and the chance of loss for the rounded x', () => {
    const attack = { damaged: 2703, groupParity: 12 }
    expect(minimumDownload({ ...attack, paritySymbols: plan.paritySymbols })).toBe(18_384)
    expect(lossProbability({ ...attack, downloaded: 18_384 })).toBeLessThanOrEqual(1e-10)
    expect(lossProbability({ ...attack, downloaded: 18_383 })).toBeGreaterThan(1e-10)
    expect(lossProbability({ ...attack, downloaded: plan.paritySymbols }).toExponential(2)).toBe('7.47e-52')
  })

  test('gives the share of parity blocks for 100 groups of 256 MiB, beside the other schemes', () => {
    const { downloadShare, bandwidth } = planPaper({ ...PAPER, blocks: 65_536, groups: 100 })
    expect(downloadShare.toFixed(3)).toBe('0.177')
    expect(bandwidth.piRDInsert).toBeCloseTo(128 / 140, 12)
    expect([bandwidth.piRDModify, bandwidth.vlcg]).toEqual([12 / 140, 12 / 140])
    expect(bandwidth.partial).toBeCloseTo(0.0152, 4)
  })

  test('misses the loss of 12 whole blocks nine times in ten, which is why a symbol is a block here', () => {
    expect((1 - detectionProbability(12 / 140_000, 1188)).toFixed(1)).toBe('0.9')
  })
})

test('the probabilities agree with counting', () => {
  // Of the 10 pairs among 5 symbols, 3 lie within the 3 that are destroyed.
  const attack = { damaged: 3, downloaded: 5, groupParity: 2, groups: 2 }
  expect(recoveryProbability(attack)).toBeCloseTo(0.49, 12)
  expect(lossProbability(attack)).toBeCloseTo(0.51, 12)
  expect(lossProbability({ ...attack, damaged: 1 })).toBe(0)
  expect(detectionProbability(damageMin(460, 0.01), 460)).toBeCloseTo(0.99, 12)
})

test("the four algorithms follow the paper's figure 3, counted from 0", () => {
  const groups = decideGroups([4, 0, 4], (symbol) => (symbol === 0 ? 1 : 3))
  const permuted = [3, 1, 5, 6, 0, 2, 4, 7]
  const needed = locateParity(groups, 2, (symbol) => permuted[symbol] >> 1)
  expect([groups, needed]).toEqual([
    [1, 3],
    [2, 3],
  ])
  expect(decideMinimumBlocks({ paritySymbols: 49_152_000, damaged: 2713, groupParity: 12 }, 4096)).toBe(5)
  expect(chooseDownload(needed, 1, 4)).toEqual([2, 3])
  expect([
    [0, 2, 3],
    [1, 2, 3],
  ]).toContainEqual(chooseDownload(needed, 3, 4))
})

test('with blocks for symbols and C = 4,096, one group of 1 GiB needs 3.7% of the parity', () => {
  const paritySymbols = 24_576
  const damaged = Math.floor(damageMin(4096) * paritySymbols)
  expect(((100 * minimumDownload({ paritySymbols, damaged, groupParity: 12 })) / paritySymbols).toFixed(1)).toBe('3.7')
})

test('a pool holds a little more than its span needs', () => {
  const { spans, span, updateBytes, parityBytes } = planRobust(2 ** 30)
  expect([spans, span.minimumDownloadBlocks, updateBytes.pools / 4112]).toEqual([2, 431, 512])
  expect(updateBytes.vlcg).toBe(parityBytes)
  expect(span.updateBudget).toEqual({ least: 36, even: 697 })
})

test('a small file is checked and fetched whole, and a huge one is planned in spans', () => {
  const small = planRobust(1 << 20)
  expect(small).toMatchObject({ auditBytes: 280 * 4112, span: { risk: 0, pools: 1, updateBudget: null } })
  expect(small.updateBytes.pools).toBe(small.parityBytes)
  expect(planRobust(2 ** 40 + 1)).toMatchObject({ spans: 2049, parityBytes: (1024 * 24_576 + 12) * 4112 })
})

test('too few samples for sigma are raised', () => {
  const { span } = planRobust(2 ** 30, { samples: 100 })
  expect(span.samples).toBeGreaterThan(1000)
  expect(span.risk).toBeLessThan(1e-10)
})

test.each([
  () => damageMin(0),
  () => damageMin(10, 1),
  () => damageMin(10, Number.NaN),
  () => detectionProbability(1.5, 10),
  () => lossProbability({ damaged: 20, downloaded: 19, groupParity: 12 }),
  () => chooseDownload([4], 1, 4),
  () => chooseDownload([], 5, 4),
  () => planRobust(0),
  () => planRobust(1e9, { groupData: 250 }),
  () => planPaper({ ...PAPER, groups: 0 }),
])('refuses %s', (call) => {
  expect(call).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }))
})
