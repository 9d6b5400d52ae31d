import './hooks.js'
import { describe, expect, test } from 'vitest'
import { change, KINDS } from './changes.js'
import { atEveryWrite, maintenance, start } from './crash-points.js'
import { addDisk, disks } from './disks.js'
import { ignoring, LONG } from './simulation.js'

const SHAPE = { data: 2, parity: 1, keep: 2, segmentRows: 2 }
const ROW = 2 * 4080

/** A file of two versions, with dead rows and expired versions for gc to find, and a removed file. */
async function populated(seed, format) {
  const simulation = start(seed, { ...SHAPE, format })
  const { bytes } = simulation.random
  await simulation.create()
  await simulation.change(change('put', 'gone', 0, bytes(10)))
  await simulation.change(change('remove', 'gone', 0, []))
  await simulation.change(change('put', 'file', 0, bytes(2 * ROW)))
  await simulation.change(change('update', 'file', 5, bytes(10)))
  await simulation.change(change('update', 'file', 9, bytes(10)))
  return simulation
}

const CHANGES = [
  ['put', 'new'],
  ...(LONG ? KINDS : ['put', 'update', 'insert', 'cut', 'remove']).map((kind) => [kind, 'file']),
]

// Rows of a file's own are written alike in both formats, so the quick run tries one.
describe.each(LONG ? [1, 2] : [1])('in format %i', (format) => {
  test.each(CHANGES)('%s of "%s" happens whole or not at all, wherever it crashes', async (kind, name) => {
    const simulation = await populated(kind, format)
    const chosen = change(kind, name, ROW - 3, simulation.random.bytes(kind === 'put' ? 2 * ROW + 1 : 9))
    const outcomes = new Set()
    await atEveryWrite(simulation, ['power', 'loss'], async (crash) => {
      await simulation.open()
      const outcome = await simulation.change(chosen, crash)
      if (outcome.cutShort) outcomes.add(`${crash.kind} ${outcome.happened}`)
      return outcome
    })
    expect(outcomes.size).toBe(4)
  })

  test('an audit spends no round twice, wherever it crashes', async () => {
    const simulation = await populated('audit', format)
    await atEveryWrite(
      simulation,
      ['power'],
      maintenance(simulation, (vault) => vault.audit({ rounds: 3 })),
    )
  })

  test('gc loses nothing, wherever it crashes', async () => {
    const simulation = await populated('gc', format)
    await atEveryWrite(
      simulation,
      ['power', 'loss'],
      maintenance(simulation, (vault) => vault.gc()),
    )
  })

  test.each(['lost', 'damaged', 'outdated'])(
    'recover of a folder that is %s can be run again, wherever it crashes',
    async (state) => {
      const simulation = await populated('recover', format)
      await simulation.close()
      const { folder } = simulation.image()
      await simulation.open()
      await simulation.change(change('append', 'file', 0, simulation.random.bytes(9)))
      if (state === 'lost') folder.clear()
      if (state === 'damaged') folder.get('catalog.db').fill(7, 0, 9000)
      await simulation.boot({ ...simulation.image(), folder })
      await atEveryWrite(simulation, ['power'], async (crash) => {
        const outcome = await simulation.attempt(() => simulation.recover(), crash)
        if (outcome.error) throw outcome.error
        await (outcome.cutShort ? simulation.recover() : simulation.open())
        await simulation.verify()
        return outcome
      })
    },
  )
})

describe.each(LONG ? [1, 2] : [2])('in format %i', (format) => {
  test('repair loses nothing, wherever it crashes', async () => {
    const simulation = await populated('repair', format)
    simulation.honest.delete(simulation.stores[1])
    for (const { node, set } of disks.get(simulation.stores[1]).files()) set(node.data.subarray(1))
    await atEveryWrite(
      simulation,
      ['power', 'loss'],
      maintenance(simulation, (vault) => vault.repair()),
    )
  })

  test('a store that repair has completed is not blamed again after a power cut', async () => {
    const simulation = await populated('completed', format)
    const [store] = simulation.stores
    await simulation.vault.replace(0, store)
    await simulation.boot({ ...simulation.image(), folder: simulation.machine.image((sizes) => sizes[0]) })
    await simulation.open()
    expect(await simulation.vault.audit()).toMatchObject({ ok: true })
  })

  test.each(['working', 'dead'])('replace of a %s store resumes, wherever it crashes', async (state) => {
    const simulation = await populated('replace', format)
    const [old] = simulation.stores
    const next = addDisk()
    if (state === 'dead') disks.get(old).root = disks.get(next).copy().root
    simulation.honest.delete(old)
    simulation.stores = [...simulation.stores, next]
    const crashing = maintenance(simulation, (vault) => vault.replace(old, next))
    await atEveryWrite(simulation, ['power', 'loss'], async (crash) => {
      const outcome = await crashing(crash)
      expect(await simulation.vault.replace(crash.kind === 'loss' ? 0 : old, next)).toMatchObject({ ok: true })
      simulation.honest.add(next)
      return outcome
    })
  })

  test('init can be run again, wherever it crashes', async () => {
    const simulation = start('init', { ...SHAPE, format })
    await atEveryWrite(simulation, ['kill', 'power'], async (crash) => {
      const outcome = await simulation.attempt(() => simulation.create(), crash)
      if (outcome.error) throw outcome.error
      if (outcome.cutShort) await simulation.create().catch(ignoring('ALREADY_EXISTS'))
      if (!simulation.vault) await simulation.open()
      await simulation.change(change('put', 'file', 0, simulation.random.bytes(9)))
      return outcome
    })
  })
})
