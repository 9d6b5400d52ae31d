// Compares the odds that a quick audit reports with how often it finds damage. Only its randomness is simulated.
import { expect, test, vi } from 'vitest'
import { chanceToMeet } from '../../src/protocol/detection.js'
import { segmentName } from '../../src/stores/vault-objects.js'
import { holdingsOf } from '../../src/vault/audit/holdings.js'
import { drawRanks, rowsAt } from '../../src/vault/audit/sample.js'
import { piecesOf } from '../../src/vault/format/extents.js'
import { extentsOf, revisionOf } from '../../src/vault/records/revisions.js'
import { contextOf, quickVault } from '../support/quick.js'
import { seeded } from '../support/random.js'

const LONG = process.env.npm_lifecycle_event === 'simulate'
const entropy = vi.hoisted(() => ({ source: undefined }))

vi.mock('node:crypto', async (original) => ({
  ...(await original()),
  randomBytes: (length) => Buffer.from(entropy.source.bytes(length)),
}))

const VAULTS = {
  async 'very unequal files'({ vault, row }, random) {
    for (const rows of [2500, 400, 30]) await vault.put(`large ${rows}`, new Uint8Array(rows * row))
    for (let index = 0; index < 70; index++) await vault.put(`small ${index}`, random.bytes(1 + random.int(row)))
  },
  async 'many versions and edits'({ vault, row }, random) {
    await vault.put('still', new Uint8Array(700 * row))
    await vault.put('edited', new Uint8Array(1500 * row))
    for (let edit = 0; edit < 45; edit++) {
      const offset = random.int(1000 * row)
      if (edit % 3 === 0) await vault.cut('edited', offset, random.int(20 * row))
      else await vault[edit % 3 === 1 ? 'insert' : 'update']('edited', offset, new Uint8Array(1 + random.int(20 * row)))
    }
    for (let version = 0; version < 9; version++) {
      await vault.put('replaced', new Uint8Array(50 * row), { overwrite: true })
    }
  },
}

/** A vault, and its live rows as "segment block", found without the census. */
async function build(shape) {
  entropy.source = seeded(shape)
  const made = await quickVault({ data: 1, parity: 1, keep: 6, segmentRows: 64 })
  await VAULTS[shape](made, seeded(`data ${shape}`))
  const context = await contextOf(made)
  const live = new Set()
  for await (const { revisions } of context.catalog.states()) {
    for (const record of revisions) {
      const extents = await extentsOf(context, revisionOf(context, record))
      for (const { segment, row, rows } of piecesOf(context.geometry, extents)) {
        for (let each = 0; each < rows; each++) live.add(`${segmentName(segment)} ${row - segment.firstRow + each}`)
      }
    }
  }
  return { ...made, context, live: [...live] }
}

function grouped(items, keyOf) {
  const groups = new Map()
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item])
  return groups
}

/** Ways to choose `count` of the rows. */
function damageTo(live, count) {
  const random = seeded('damage')
  const bySize = [...grouped(live, (row) => row.split('-')[0]).values()].sort((a, b) => a.length - b.length)
  const start = random.int(live.length - count)
  return {
    scattered: random.shuffle(live).slice(0, count),
    'in a run': live.slice(start, start + count),
    'in the smallest writes': bySize.flat().slice(0, count),
    'at the end of the largest': bySize.flat().slice(-count),
  }
}

function expectRate(what, found, rounds, odds) {
  if (LONG) console.log(`${what}: found in ${found} of ${rounds} rounds, at odds of ${odds.toFixed(4)}`)
  expect(Math.abs(found - rounds * odds), what).toBeLessThan(4 * Math.sqrt(rounds * odds * (1 - odds)))
}

test.each(Object.keys(VAULTS))('samples meet damage as often as the report says, on %s', async (shape) => {
  const rounds = LONG ? 20_000 : 2000
  const { vault, context, live } = await build(shape)
  const { detectionProbability } = await vault.audit({ quick: true })
  const percent = Math.ceil(live.length / 100)
  expect(detectionProbability).toBeGreaterThan(0.99)
  expect(detectionProbability).toBe(chanceToMeet(500, percent, live.length))
  const twice = await vault.audit({ quick: true, rounds: 2 })
  expect(twice.detectionProbability).toBeCloseTo(1 - (1 - detectionProbability) ** 2, 12)

  const runsOf = new Map()
  for await (const state of context.catalog.states()) runsOf.set(state.id, (await holdingsOf(context, state)).runs)
  // Odds near a half show a bias much sooner than odds near 1 do.
  const cases = [percent, 4].flatMap((count) =>
    Object.entries(damageTo(live, count)).map(([where, rows]) => ({ where, rows, found: 0 })),
  )
  const times = new Map(live.map((row) => [row, 0]))
  for (let round = 0; round < rounds; round++) {
    const { drawn } = await context.catalog.census.draw(undefined, drawRanks)
    const sample = new Set()
    for (const [file, own] of grouped(drawn, ({ file }) => file)) {
      for (const { segment, blocks } of rowsAt(
        runsOf.get(file),
        own.map(({ rank }) => rank),
      )) {
        const name = segmentName(segment)
        for (const block of blocks) sample.add(`${name} ${block}`)
      }
    }
    expect(sample.size).toBe(500)
    for (const row of sample) times.set(row, times.get(row) + 1)
    for (const each of cases) if (each.rows.some((row) => sample.has(row))) each.found++
  }
  for (const { where, rows, found } of cases) {
    const what = `${shape}, ${rows.length} of ${live.length} rows ${where}`
    expectRate(what, found, rounds, chanceToMeet(500, rows.length, live.length))
  }
  const share = 500 / live.length
  const strays = [...times].filter(([, n]) => !(Math.abs(n - rounds * share) < 5.5 * Math.sqrt(rounds * share)))
  expect(strays, 'every live row is drawn equally often, and no other').toEqual([])
})

test.each(Object.keys(VAULTS))(
  'whole audits name a store exactly when they meet its damage, on %s',
  { timeout: 900_000 },
  async (shape) => {
    const rounds = LONG ? 1000 : 6
    const { vault, stores, context, live } = await build(shape)
    const damage = damageTo(live, LONG ? Math.ceil(live.length / 100) : 4)
    const kinds = ['scattered', 'in a run']
    const met = [false, false]
    for (const [column, store] of stores.entries()) {
      const places = damage[kinds[column]].map((row) => row.split(' ')).map(([name, block]) => [name, 4096 * block])
      for (const [name, offset] of places) {
        await store.tamper(name, (bytes, each) => (each === name ? bytes.fill(0, offset + 16, offset + 32) : bytes))
      }
      store.before = (_, name, offset, length) => {
        met[column] ||= places.some((place) => place[0] === name && place[1] >= offset && place[1] < offset + length)
      }
    }
    const found = [0, 0]
    let odds = 0
    for (let round = 0; round < rounds; round++) {
      met.fill(false)
      const report = await vault.audit({ quick: true })
      expect(report.stores.map(({ status }) => status === 'corrupt')).toEqual(met)
      for (const column of [0, 1]) found[column] += Number(met[column])
      odds = report.detectionProbability
      // Each round must find the damage for itself.
      const damaged = await context.catalog.health.damagedFiles()
      await context.catalog.health.recordFiles(
        damaged.map((id) => ({ id, findings: [], cleared: [0, 1], audited: false })),
      )
    }
    if (LONG)
      for (const column of [0, 1]) expectRate(`${shape}, whole audits, ${kinds[column]}`, found[column], rounds, odds)
    else expect(found[0] + found[1]).toBeGreaterThan(0)
  },
)
