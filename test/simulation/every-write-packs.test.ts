import './hooks.js'
import { describe, expect, test } from 'vitest'
import { abortedPut, change, folderChange, refusedPut } from './changes.js'
import { atEveryWrite, maintenance, start } from './crash-points.js'
import { disks } from './disks.js'
import { LONG } from './simulation.js'

const SHAPES = [
  { data: 2, parity: 1, keep: 2, segmentRows: 2 },
  { data: 1, parity: 2, keep: 1, segmentRows: 4 },
  { data: 4, parity: 2, keep: 3, segmentRows: 1 },
].slice(0, LONG ? undefined : 1)
/** In each of these shapes, a file of this size is too large for a pack. */
const LARGE = 4080
const KINDS = LONG ? ['kill', 'power', 'loss'] : ['power', 'loss']
/** The quick run crashes at one in this many writes. */
const SPREAD = 3
const ATTRIBUTES = { mode: 0o750, modifiedMs: -5 }

const remove = (name) => change('remove', name, 0, [])

describe.each(SHAPES)('at $data+$parity', { timeout: LONG ? 900_000 : 180_000 }, (shape) => {
  /** In format 2: a pack with removed bytes, one with a removal, one with a second version, and a file that outgrew its. */
  async function populated(seed, format = 2) {
    const simulation = start(seed, { ...shape, format })
    const put = (name, size = 300) => change('put', name, 0, simulation.random.bytes(size))
    await simulation.create()
    await simulation.changeAll([put('a'), put('b'), put('gone'), put('grown'), folderChange('d/', ATTRIBUTES)])
    await simulation.changeAll([remove('gone'), put('a'), put('grown', LARGE)])
    return { simulation, put }
  }

  /** Each change must be seen both to happen and not to, or the crashes have missed its commit. */
  async function crashChanges(simulation, changes) {
    const seen = changes.map(() => new Set())
    await atEveryWrite(
      simulation,
      KINDS,
      async (crash) => {
        await simulation.open()
        const result = await simulation.changeAll(changes, crash)
        for (const [index, { happened }] of result.outcomes.entries()) seen[index].add(happened)
        return result
      },
      SPREAD,
    )
    for (const [index, { label, mayFailWith }] of changes.entries())
      if (!mayFailWith) expect(seen[index].size, label).toBe(2)
  }

  test('each put of a batch happens whole or not at all, wherever it crashes', async () => {
    const { simulation, put } = await populated('puts')
    const { bytes } = simulation.random
    await crashChanges(simulation, [
      ...[put('a'), put('gone'), put('new', 0), folderChange('e/', ATTRIBUTES)],
      ...[refusedPut('b', bytes(9)), abortedPut('aborted', bytes(9), 6)],
    ])
  })

  test('each removal of a batch happens whole or not at all, wherever it crashes', async () => {
    const { simulation } = await populated('removals')
    await crashChanges(simulation, [remove('a'), remove('b'), remove('grown'), folderChange('d/', undefined)])
  })

  test.each(LONG ? [9, LARGE] : [LARGE])(
    'an insert of %i bytes into a packed file happens whole or not at all, wherever it crashes',
    async (size) => {
      const { simulation } = await populated('insert')
      await crashChanges(simulation, [change('insert', 'a', 7, simulation.random.bytes(size))])
    },
  )

  /** Crashes a gc at every write. One that is left alone must report `expected`. */
  async function crashGc(simulation, expected) {
    const image = simulation.image()
    expect(await simulation.vault.gc()).toMatchObject(expected)
    await simulation.boot(image)
    await atEveryWrite(
      simulation,
      KINDS,
      maintenance(simulation, (vault) => vault.gc()),
      SPREAD,
    )
  }

  test('gc loses nothing while it rewrites and merges packs, wherever it crashes', async () => {
    const { simulation } = await populated('repack')
    await crashGc(simulation, { packsRewritten: 3 })
  })

  test('gc loses nothing while it packs the files of an upgraded vault, wherever it crashes', async () => {
    const { simulation } = await populated('absorb', 1)
    await simulation.vault.upgrade()
    await crashGc(simulation, { filesCompacted: 2 })
  })

  test('an upgrade can be run again, and the vault works meanwhile, wherever it crashes', async () => {
    const { simulation, put } = await populated('upgrade', 1)
    const crashing = maintenance(simulation, (vault) => vault.upgrade())
    const formats = new Set()
    await atEveryWrite(simulation, KINDS, async (crash) => {
      const outcome = await crashing(crash)
      await simulation.changeAll([put('a'), put('new')])
      const { from } = await simulation.vault.upgrade()
      formats.add(from)
      if (!outcome.cutShort) expect(from).toBe(2)
      for (const store of simulation.stores) expect(disks.get(store).files('marker')[0].node.data[4]).toBe(2)
      return outcome
    })
    expect(formats.size).toBe(2)
  })

  test.each(LONG ? ['lost', 'outdated', 'from before the upgrade', 'current'] : ['outdated'])(
    'recover with packs into a folder that is %s can be run again, wherever it crashes',
    async (state) => {
      const { simulation, put } = await populated('recover', state.includes('upgrade') ? 1 : 2)
      await simulation.vault.gc()
      await simulation.close()
      const { folder } = simulation.image()
      await simulation.open()
      await simulation.vault.upgrade()
      await simulation.changeAll([remove('b'), put('new')])
      await simulation.vault.gc()
      await simulation.changeAll([remove('new'), put('a')])
      if (state === 'lost') folder.clear()
      if (state !== 'current') await simulation.boot({ ...simulation.image(), folder })
      await atEveryWrite(
        simulation,
        ['power'],
        async (crash) => {
          const outcome = await simulation.attempt(() => simulation.recover(), crash)
          if (outcome.error) throw outcome.error
          // A folder that survives still opens, and gc through it must not act on half an index.
          if (outcome.cutShort && state !== 'lost') {
            await simulation.open()
            await simulation.vault.gc().catch((error) => expect(error).toMatchObject({ code: 'CATALOG_STALE' }))
          }
          await (outcome.cutShort ? simulation.recover() : simulation.open())
          await simulation.verify()
          return outcome
        },
        SPREAD,
      )
    },
  )
})
