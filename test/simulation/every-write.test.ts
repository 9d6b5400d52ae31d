import './hooks.js'
import { expect, onTestFinished, test } from 'vitest'
import { change, KINDS } from './changes.js'
import { addDisk, disks } from './disks.js'
import { type Crash, ignoring, LONG, Simulation } from './simulation.js'

const SHAPE = { data: 2, parity: 1, keep: 2, segmentRows: 2 }
const ROW = 2 * 4080

function start(seed) {
  const simulation = new Simulation(seed, SHAPE)
  onTestFinished(() => simulation.close().finally(() => simulation.machine.dispose()))
  return simulation
}

/** A file of two versions, with dead rows and expired versions for gc to find, and a removed file. */
async function populated(seed) {
  const simulation = start(seed)
  const { bytes } = simulation.random
  await simulation.create()
  await simulation.change(change('put', 'gone', 0, bytes(10)))
  await simulation.change(change('remove', 'gone', 0, []))
  await simulation.change(change('put', 'file', 0, bytes(2 * ROW)))
  await simulation.change(change('update', 'file', 5, bytes(10)))
  await simulation.change(change('update', 'file', 9, bytes(10)))
  return simulation
}

/** Runs `trial` from the same state with a crash before its first write, its second, and so on to after its reply. */
async function atEveryWrite(simulation, kinds, trial: (crash: Crash) => Promise<{ cutShort: boolean }>) {
  await simulation.close()
  const { files, stores, honest } = simulation
  const image = simulation.image()
  // In the quick run the kinds of crash take turns at the writes.
  const stride = LONG ? 1 : kinds.length
  for (const [index, kind] of kinds.entries()) {
    let after = index % stride
    for (let cutShort = true; cutShort; after += stride) {
      await simulation.boot(image)
      Object.assign(simulation, { files: new Map(files), stores, honest: new Set(honest) })
      simulation.machine.spentRounds.clear()
      try {
        ;({ cutShort } = await trial({ kind, after }))
        simulation.expectHonestUnnamed(await simulation.vault.audit())
        // The dearer checks follow every crash in the long run, and every seventh in the quick one.
        if (!LONG && cutShort && after % 7 !== 6) continue
        await simulation.heal()
        await simulation.expectTidyAfterGc()
        await simulation.verify()
      } catch (cause) {
        throw new Error(`${kind} after ${after} writes`, { cause })
      }
    }
    expect(after).toBeGreaterThan(3)
  }
}

/** For calls that change no file. */
function maintenance(simulation, work) {
  return async (crash) => {
    await simulation.open()
    const outcome = await simulation.survive(() => work(simulation.vault), crash)
    if (outcome.error) throw outcome.error
    await simulation.verify()
    return outcome
  }
}

const CHANGES = [['put', 'new'], ...KINDS.map((kind) => [kind, 'file'])]

test.each(CHANGES)('%s of "%s" happens whole or not at all, wherever it crashes', async (kind, name) => {
  const simulation = await populated(kind)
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
  const simulation = await populated('audit')
  await atEveryWrite(
    simulation,
    ['power'],
    maintenance(simulation, (vault) => vault.audit({ rounds: 3 })),
  )
})

test('gc loses nothing, wherever it crashes', async () => {
  const simulation = await populated('gc')
  await atEveryWrite(
    simulation,
    ['power', 'loss'],
    maintenance(simulation, (vault) => vault.gc()),
  )
})

test('repair loses nothing, wherever it crashes', async () => {
  const simulation = await populated('repair')
  simulation.honest.delete(simulation.stores[1])
  for (const { node, set } of disks.get(simulation.stores[1]).files()) set(node.data.subarray(1))
  await atEveryWrite(
    simulation,
    ['power', 'loss'],
    maintenance(simulation, (vault) => vault.repair()),
  )
})

test('a store that repair has completed is not blamed again after a power cut', async () => {
  const simulation = await populated('completed')
  const [store] = simulation.stores
  await simulation.vault.replace(0, store)
  await simulation.boot({ ...simulation.image(), folder: simulation.machine.image((sizes) => sizes[0]) })
  await simulation.open()
  expect(await simulation.vault.audit()).toMatchObject({ ok: true })
})

test.each(['working', 'dead'])('replace of a %s store resumes, wherever it crashes', async (state) => {
  const simulation = await populated('replace')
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

test.each(['lost', 'damaged', 'outdated'])(
  'recover of a folder that is %s can be run again, wherever it crashes',
  async (state) => {
    const simulation = await populated('recover')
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

test('init can be run again, wherever it crashes', async () => {
  const simulation = start('init')
  await atEveryWrite(simulation, ['kill', 'power'], async (crash) => {
    const outcome = await simulation.attempt(() => simulation.create(), crash)
    if (outcome.error) throw outcome.error
    if (outcome.cutShort) await simulation.create().catch(ignoring('ALREADY_EXISTS'))
    if (!simulation.vault) await simulation.open()
    await simulation.change(change('put', 'file', 0, simulation.random.bytes(9)))
    return outcome
  })
})
