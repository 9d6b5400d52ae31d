import { join } from 'node:path'
import { expect } from 'vitest'
import { Vault } from '../../src/index.js'
import { startWorker } from '../support/processes.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { opened } from '../support/vault.js'
import { expectSnapshots, plant } from './trees.js'

const PROCESSES = 3
const PATHS = [...'abcdefghijkl']

/**
 * Three processes back up trees that share files, forget, restore, audit and run gc, all at once. Every call must end
 * well, and every kept snapshot must restore, also from the stores alone.
 */
export async function expectProcessesToShareSnapshots(vault: Vault, stores: readonly string[], rounds: number) {
  const [root, random] = [scratch(), seeded('snapshot processes')]
  const plans = Array.from({ length: PROCESSES }, () =>
    Array.from({ length: rounds }, () => random.shuffle(PATHS).slice(0, 4)),
  )
  const workers = plans.map((trees, id) => {
    const sources = trees.map((tree, round) => plant(join(root, `${id}-${round}`), tree))
    return startWorker({ folder: vault.folder, sources }, new URL('snapshot-worker.js', import.meta.url))
  })
  await Promise.all(workers.map(({ ready }) => ready))
  for (const { child } of workers) child.send('go')
  const ids = await Promise.all(workers.map(({ done }) => done))
  const kept = new Map(ids.map((id, index) => [id, plans[index].at(-1)]))

  expect(await vault.gc({ maxUnused: 0 })).toMatchObject({ ok: true, skipped: [] })
  expect(await expectSnapshots(vault, kept, root)).toEqual([])
  expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
  const copy = join(root, 'recovered')
  expect(await Vault.recover(copy, { keyFile: vault.keyFile, stores })).toMatchObject({ ok: true })
  expect(await expectSnapshots(await opened(copy, {}), kept, root)).toEqual([])
}
