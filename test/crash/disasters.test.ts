import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { openStore, Vault } from '../../src/index.js'
import { RetainingStore } from '../../src/server/retention/retaining-store.js'
import { readObject } from '../../src/stores/objects.js'
import { start } from '../support/cli.js'
import { DAY_MS } from '../support/clock.js'
import { PASSPHRASE, QUICKLY } from '../support/passphrase.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { opened } from '../support/vault.js'
import { expectFiles } from './helpers.js'
import { plant } from './trees.js'

const program = [process.execPath, fileURLToPath(new URL('step-worker.js', import.meta.url))]
const env = {
  OLD_PASSPHRASE: PASSPHRASE,
  NEW_PASSPHRASE: 'another walnut harbour pigeon velvet oath',
  RETAIN_MS: DAY_MS,
}
const FILES = { large: seeded('disasters').bytes(40_000), small: Buffer.from('small') }
const IS_LONG = process.env.npm_lifecycle_event === 'simulate'

/** Kills `work` after each of its steps in turn, on a fresh copy of `root`. The quick run takes every `spread`th. */
async function killAtEachStep(root, work, spread, check) {
  for (let step = 1; ; step += IS_LONG ? 1 : spread) {
    const cwd = scratch()
    cpSync(root, cwd, { recursive: true })
    const { code, stderr } = await start([work, step], { program, cwd, env }).done
    expect(stderr).toBe('')
    await check(cwd)
    if (code === 0) return expect(step).toBeGreaterThan(1)
  }
}

async function textsOf(view) {
  const objects = await collect(view.list('d/'))
  const entry = async ({ name }) => [name, Buffer.from(await readObject(view, name, 100)).toString()]
  return Object.fromEntries(await Promise.all(objects.map(entry)))
}

/** A store whose objects were written two days ago, and one of which was replaced an hour ago. */
async function storeWithHistory() {
  const root = scratch()
  const store = await RetainingStore.around(await openStore(join(root, 'store')), 30 * DAY_MS)
  const [now, clock] = [Date.now(), vi.spyOn(Date, 'now')]
  clock.mockReturnValue(now - 2 * DAY_MS)
  for (const name of ['marker', 'd/replaced', 'd/deleted']) await store.write(name, Buffer.from('first'))
  clock.mockReturnValue(now - 3_600_000)
  await store.write('d/replaced', Buffer.from('second'))
  clock.mockRestore()
  return { root, now }
}

test.each(['retain', 'expire'])('a server that is killed at any step of "%s" keeps the past', async (work) => {
  const { root, now } = await storeWithHistory()
  await killAtEachStep(root, work, 1, async (cwd) => {
    const store = await RetainingStore.around(await openStore(join(cwd, 'store')), 30 * DAY_MS)
    expect(await textsOf(store.asOf(now - 7_200_000))).toEqual({ 'd/replaced': 'first', 'd/deleted': 'first' })
    expect(await textsOf(store.asOf(now - 1000))).toEqual({ 'd/replaced': 'second', 'd/deleted': 'first' })
    expect(['second', 'new']).toContain((await textsOf(store))['d/replaced'])
  })
})

/** A 2+1 vault whose stores are inside it, so that it can be copied elsewhere. */
async function vaultIn(root, name) {
  const stores = ['0', '1', '2'].map((each) => join(root, name, each))
  return Vault.create(join(root, name), { stores, parity: 1, segmentRows: 8 })
}

async function filledVault(more) {
  const root = scratch()
  const vault = await vaultIn(root, 'vault')
  for (const [name, bytes] of Object.entries(FILES)) await vault.put(name, bytes)
  const result = await more(vault, root)
  await vault.close()
  return { root, result }
}

test('a deposit that is killed at any step leaves one passphrase that works on any m stores', async () => {
  const { root } = await filledVault((vault) => vault.depositKey(QUICKLY))
  await killAtEachStep(root, 'deposit', 2, async (cwd) => {
    const worksOnAny = async (passphrase) => {
      for (const pair of ['01', '02', '12']) {
        const stores = [...pair].map((each) => join(cwd, 'vault', each))
        const report = await Vault.recover(join(scratch(), 'vault'), { passphrase, stores }).catch(() => undefined)
        if (report?.files !== 2) return false
      }
      return true
    }
    expect((await worksOnAny(env.OLD_PASSPHRASE)) || (await worksOnAny(env.NEW_PASSPHRASE))).toBe(true)
    expect((await (await opened(join(cwd, 'vault'))).audit()).ok).toBe(true)
  })
})

test('a lock or an unlock that is killed leaves a key that opens', async () => {
  const { root } = await filledVault(() => {})
  await killAtEachStep(root, 'lock', 1, async (cwd) =>
    expectFiles(await opened(join(cwd, 'vault'), { passphrase: env.NEW_PASSPHRASE }), FILES),
  )
})

test('a copy that is killed at any step is completed by the next', async () => {
  const tree = ['a', 'd/c']
  const { root, result: id } = await filledVault(async (vault, folder) => {
    await (await vaultIn(folder, 'other')).close()
    return (await vault.backup([plant(join(scratch(), 'source'), tree)])).snapshot.id
  })
  await killAtEachStep(root, 'copy', 11, async (cwd) => {
    const [vault, other] = [await opened(join(cwd, 'vault')), await opened(join(cwd, 'other'))]
    expect((await vault.copyTo(other)).ok).toBe(true)
    await expectFiles(other, FILES)
    expect((await other.gc()).ok).toBe(true)
    expect((await other.audit({ full: true })).ok).toBe(true)
    expect((await other.snapshots()).map((each) => each.id)).toEqual([id])
    expect((await other.restore(id, join(cwd, 'out'))).files).toBe(tree.length)
  })
})
