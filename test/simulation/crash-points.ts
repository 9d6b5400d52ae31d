import './hooks.js'
import { expect, onTestFinished } from 'vitest'
import { type Crash, LONG, Simulation } from './simulation.js'

/** A simulation that ends with the test. */
export function start(seed, shape) {
  const simulation = new Simulation(seed, shape)
  onTestFinished(() => simulation.close().finally(() => simulation.machine.dispose()))
  return simulation
}

/** Runs `trial` from the same state with a crash before its first write, its second, and so on to after its reply. */
export async function atEveryWrite(
  simulation,
  kinds,
  trial: (crash: Crash) => Promise<{ cutShort: boolean }>,
  spread = 1,
) {
  await simulation.close()
  const { files, folders, snapshots, stores, honest } = simulation
  const image = simulation.image()
  // In the quick run the kinds of crash take turns at the writes, or at one in `spread` of them.
  const stride = LONG ? 1 : kinds.length * spread
  for (const [index, kind] of kinds.entries()) {
    let after = (index * spread) % stride
    for (let cutShort = true; cutShort; after += stride) {
      await simulation.boot(image)
      Object.assign(simulation, { files: new Map(files), folders: new Map(folders), stores, honest: new Set(honest) })
      simulation.snapshots = snapshots && new Map(snapshots)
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
export function maintenance(simulation, work) {
  return async (crash) => {
    await simulation.open()
    const outcome = await simulation.survive(() => work(simulation.vault), crash)
    if (outcome.error) throw outcome.error
    await simulation.verify()
    return outcome
  }
}
