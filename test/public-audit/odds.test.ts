import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { sumOf } from '../../src/common/numbers.js'
import { verifyTickets } from '../../src/index.js'
import { sampleTicket } from '../../src/tickets/sample.js'
import { leastSpread, spreadOf } from '../../src/tickets/spread.js'
import { statementOf } from '../../src/tickets/statement.js'
import { decodeTicket } from '../../src/tickets/ticket.js'
import { seeded } from '../support/random.js'
import { failsWith, memoryVault, statuses } from '../support/vault.js'
import { flipped } from './support.js'

const withSpread = (ticket, spread) => JSON.stringify({ ...JSON.parse(ticket), spread })
const fixture = (name) => readFileSync(new URL(`../fixtures/public-audit/${name}`, import.meta.url), 'utf8')

/** The spread, row by row. */
function plainSpread(segmentRows, extents) {
  const groups = new Map()
  for (const { write, row: first, rows } of extents) {
    for (let row = first; row < first + rows; row++) {
      const id = `${write} ${Math.floor(row / segmentRows)} ${Math.floor((row % segmentRows) / 8)}`
      groups.set(id, (groups.get(id) ?? new Set()).add(row))
    }
  }
  const sizes = [...groups.values()].map(({ size }) => size).sort((a, b) => b - a)
  const blocks = sizes.reduce((sum, size) => sum + size, 0)
  let spread = 0
  for (let held = 0; held * 100 < blocks; ) held += sizes[spread++]
  return spread
}

test('the spread is exact for unequal extents and shared rows, and is never overestimated when it is absent', () => {
  const { int, pick } = seeded('spread')
  for (let trial = 0; trial < 200; trial++) {
    const [segmentRows, longest] = [pick([1, 5, 8, 12, 1024]), pick([1, 3, 20, 200])]
    const edited = Array.from({ length: int(300) }, () => ({
      write: `${int(4)}`,
      row: int(3000),
      rows: 1 + int(longest),
    }))
    const unedited = [{ write: '0', row: 0, rows: 1 + int(5000) }]
    for (const [index, extents] of [unedited, edited].entries()) {
      const spread = plainSpread(segmentRows, extents)
      expect(spreadOf(segmentRows, extents)).toBe(spread)
      const statement = statementOf({ version: 1 + index, generation: 0 }, segmentRows, extents)
      expect(leastSpread(statement)).toBeLessThanOrEqual(spread)
    }
  }
})

test('a large file that was never edited takes one proof, even if its ticket has no spread', () => {
  const statement = statementOf({ version: 1, generation: 0 }, 1024, [{ write: '0', row: 0, rows: 1_000_000 }])
  expect(sampleTicket(sumOf(statement.runs, 'groups'), leastSpread(statement), undefined).proofs).toHaveLength(1)
})

test.each([
  [0, 0, 0],
  [460, 1, 460],
  [461, 1, 460],
  [800, 1, 793],
  [2500, 8, 1093],
  [100_000, 1000, 460],
  [2 ** 31, Math.ceil(2 ** 31 / 800), 3682],
])('the default sample of %i groups with a spread of %i takes %i, and reaches its odds', (groups, spread, count) => {
  const { proofs, odds } = sampleTicket(groups, spread, undefined, seeded(groups).int)
  expect([proofs.flat().length, new Set(proofs.flat()).size]).toEqual([count, count])
  expect(proofs).toHaveLength(Math.max(1, Math.ceil(count / 512)))
  expect(odds).toBeGreaterThanOrEqual(0.99)
  expect(odds === 1).toBe(count === groups)
})

test('damage is met as often as the odds say, and only a sample of every group is called certain', () => {
  const { int } = seeded('odds')
  const samples = Array.from({ length: 2000 }, () => sampleTicket(2500, 8, 460, int))
  expect(samples[0].odds).toBeCloseTo(0.804, 3)
  for (const first of [0, 1200, 2492]) {
    const found = samples.filter(({ proofs }) => proofs[0].some((group) => group >= first && group < first + 8))
    expect(Math.abs(found.length / samples.length - 0.804)).toBeLessThan(0.03)
  }
  expect(sampleTicket(2000, 20, 1999, int).odds).toBeLessThan(1)
})

test('an edited file gets its own odds, with or without a spread, and each of several proofs counts', async () => {
  const { vault, stores, row } = await memoryVault({ data: 1, parity: 1, segmentRows: 1 })
  await vault.put('f', seeded('f').bytes(513 * row), { public: true })
  await vault.append('f', new Uint8Array(row))
  const ticket = await vault.ticket('f')
  const bare = withSpread(ticket, undefined)
  const few = await verifyTickets([ticket, bare], { stores, samples: 2 })
  expect(few.files.map((file) => file.detectionProbability)).toEqual([
    expect.closeTo(1 - (508 / 514) * (507 / 513), 10),
    expect.closeTo(2 / 514, 10),
  ])
  expect(few.detectionProbability).toBeCloseTo(2 / 514, 10)

  await vault.append('f', new Uint8Array(10 * row))
  await stores[1].tamper('segments/', (bytes, name) => (/-10\d$/.test(name) ? flipped(bytes, 0) : bytes))
  const report = await verifyTickets([withSpread(await vault.ticket('f'), undefined)], { stores })
  expect(statuses(report)).toEqual(['ok', 'corrupt'])
  expect(report.detectionProbability).toBeCloseTo(519 / 524, 10)
  expect(report.bytesMoved).toBeGreaterThan(4 * 33 * 1024)
})

test("a saved spread opens, and one that is forged or is another statement's is refused", async () => {
  const ticket = fixture('ticket-with-spread-1.json')
  expect((await decodeTicket(ticket, 'It')).spread).toBe(1)
  const { spread } = JSON.parse(ticket)
  const forged = [Buffer.from(flipped(Buffer.from(spread.join(''), 'base64'), 37, 2)).toString('base64')]
  await failsWith(verifyTickets([withSpread(ticket, forged)]), 'MALFORMED', /spread: it does not carry/)
  const other = withSpread(fixture('vault-1/stale-ticket.json'), spread)
  await failsWith(verifyTickets([other]), 'MALFORMED', /another statement/)
})
