import './hooks.js'
import { describe, expect, test } from 'vitest'
import { atEveryWrite, maintenance, start } from './crash-points.js'
import { LONG } from './simulation.js'

const SHAPES = [
  { data: 2, parity: 1, keep: 2, segmentRows: 2 },
  { data: 1, parity: 2, keep: 1, segmentRows: 4 },
  { data: 4, parity: 2, keep: 1, segmentRows: 1 },
].slice(0, LONG ? undefined : 1)
const KINDS = LONG ? ['kill', 'power', 'loss'] : ['power', 'loss']
/** The quick run crashes at one in this many writes. */
const SPREAD = 7
/** Each shares files with the others, and has some of its own. */
const [FIRST, SECOND, THIRD] = [
  ['a', 'b', 'd/c', 'd/e'],
  ['a', 'd/c', 'f'],
  ['a', 'b', 'f', 'g/h'],
]

describe.each(SHAPES)('at $data+$parity', { timeout: LONG ? 1_800_000 : 180_000 }, (shape) => {
  async function populated(seed) {
    const simulation = start(seed, { ...shape, format: 2 })
    await simulation.create()
    const { id } = await simulation.takeSnapshot(FIRST)
    await simulation.takeSnapshot(SECOND)
    return { simulation, first: id }
  }

  /** The call must be seen both to happen and not to, or the crashes have missed its commit. */
  async function crashCall(simulation, call, spread) {
    const seen = new Set()
    const trial = async (crash) => {
      await simulation.open()
      const outcome = await call(crash)
      seen.add(outcome.happened)
      return outcome
    }
    await atEveryWrite(simulation, KINDS, trial, spread)
    expect(seen.size).toBe(2)
  }

  test('a backup that reuses forgotten chunks makes a whole snapshot or none, wherever it crashes', async () => {
    const { simulation, first } = await populated('backup')
    await simulation.forget([first])
    await crashCall(simulation, (crash) => simulation.takeSnapshot(THIRD, crash), SPREAD)
  })

  test('a snapshot is forgotten for good or stays whole, wherever forget crashes', async () => {
    const { simulation, first } = await populated('forget')
    await crashCall(simulation, (crash) => simulation.forget([first], crash), 2)
  })

  test("gc loses no chunk and brings no snapshot back while it rewrites the snapshots' packs, wherever it crashes", async () => {
    const { simulation, first } = await populated('prune')
    await simulation.forget([first])
    const image = simulation.image()
    const gc = (vault) => vault.gc({ maxUnused: 0 })
    expect((await gc(simulation.vault)).packsRewritten).toBeGreaterThanOrEqual(4)
    await simulation.boot(image)
    await atEveryWrite(simulation, KINDS, maintenance(simulation, gc), SPREAD)
  })
})
