// Packed files that were changed through an old copy of the catalog, and packs that `recover` finds incomplete.
import { afterEach, beforeEach, expect, test, vi } from 'vitest'
import { TallystickError } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { expectBytes, failsWith, memoryVault } from '../support/vault.js'
import { expectFiles, recovered, refuseManifests, withCopy } from './helpers.js'

const { bytes } = seeded('pack forks')
const [ONE, TWO, THREE, LARGE] = [bytes(300), bytes(200), bytes(100), bytes(50_000)]
const overwrite = true

beforeEach(() => void vi.useFakeTimers({ toFake: ['Date'] }))
afterEach(() => void vi.useRealTimers())
const wait = (ms = 1000) => vi.setSystemTime(Date.now() + ms)

/** A vault with "file" and "other" in one pack, as `edit` leaves it, and a copy of its folder from that time. */
async function withBackup(options = {}, edit?) {
  const made = await memoryVault(options)
  await Promise.all(['file', 'other'].map((name) => made.vault.put(name, ONE)))
  await edit?.(made.vault)
  wait()
  return withCopy(made)
}

/** The files outlive a gc, a second recovery into the same folder, and one into a new folder. */
async function expectLasting(made, { vault, folder }, files) {
  await expectFiles(vault, files)
  expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
  expect(await vault.gc()).toMatchObject({ ok: true })
  for (const into of [folder, undefined]) {
    const again = await recovered(made, into)
    expect(again.report).toMatchObject({ ok: true, conflicts: [] })
    await expectFiles(again.vault, files)
  }
}

test.each([
  ['packed', 'packed', 1, 'folder', TWO, THREE],
  ['packed', 'packed', 3, 'backup', TWO, THREE],
  ['packed', 'large', 2, 'backup', TWO, LARGE],
  ['large', 'packed', 2, 'folder', LARGE, THREE],
])(
  'a %s version that an old catalog overtook by %s ones (%i) is kept as a conflict in the %s',
  async (_, __, writes, into, loser, winner) => {
    const made = await withBackup()
    await Promise.all([made.vault.put('file', loser, { overwrite }), made.vault.put('beside', TWO)])
    wait()
    for (let count = 0; count < writes; count++) await made.old.put('file', winner, { overwrite })
    for (const vault of [made.old, made.vault]) await failsWith(vault.gc(), 'CATALOG_STALE')
    const result = await recovered(made, made[into])
    const { conflicts } = result.report
    expect(conflicts).toHaveLength(1)
    await expectLasting(made, result, { file: winner, [conflicts[0]]: loser, other: ONE, beside: TWO })
  },
)

test('a version is kept as a conflict when an old catalog has removed its file, and stays away once removed itself', async () => {
  const made = await withBackup()
  await made.vault.put('file', TWO, { overwrite })
  wait()
  await made.old.remove('file')
  const result = await recovered(made, made.backup)
  await expectFiles(result.vault, { other: ONE, [result.report.conflicts[0]]: TWO })
  await result.vault.remove(result.report.conflicts[0])
  await expectLasting(made, await recovered(made), { other: ONE })
})

test.each([1, 2])(
  'a catalog of format %i from before a repack says that it is old, and blames no store',
  async (format) => {
    const made = await withBackup({ format })
    const { vault, old } = made
    await vault.upgrade()
    await vault.remove('other')
    await vault.gc()
    for (const call of [() => old.get('file'), () => old.audit({ full: true }), () => old.repair(), () => old.gc()]) {
      await failsWith(call(), 'CATALOG_STALE')
    }
    expect(await old.status()).toMatchObject({ filesToRepair: 0 })
    await expectLasting(made, await recovered(made, made.backup), { file: ONE })
  },
)

test.each([1000, -60_000])(
  'an old catalog learns where gc has moved a removal, %i ms later by the clock',
  async (ms) => {
    const made = await withBackup({}, async (vault) => {
      await vault.remove('other')
      await vault.gc()
    })
    wait(ms)
    await made.vault.put('new', TWO)
    await made.vault.gc()
    await expectLasting(made, await recovered(made, made.backup), { file: ONE, new: TWO })
  },
)

/** The last store alone has the manifest that `write` commits, and a gc has taken its rows while that store was away. */
async function withAbandoned(write) {
  const made = await withBackup({}, (vault) => vault.remove('other'))
  const { stores } = made
  refuseManifests(stores.slice(0, 5), new Error('down'))
  await write(made.vault)
  for (const store of stores) store.comeBack()
  stores[5].goOffline()
  const { vault } = await recovered(made)
  expect((await vault.gc({ dropUnexplained: true })).objectsRemoved).toBeGreaterThan(0)
  stores[5].comeBack()
  return made
}

test('a batch that was never acknowledged and has lost its rows hides no older version', async () => {
  const made = await withAbandoned((vault) => failsWith(vault.put('file', TWO, { overwrite }), 'MANIFEST_PENDING'))
  const { vault, report } = await recovered(made)
  expect(report.unreadable).toEqual([{ name: 'file', version: 2 }])
  expectBytes(await vault.get('file'), ONE)
})

test('a repack that was never finished and has lost its rows makes no version unreadable', async () => {
  const made = await withAbandoned((vault) => vault.gc())
  const { vault, report } = await recovered(made)
  expect(report.unreadable).toEqual([])
  await expectFiles(vault, { file: ONE })
})

test('the manifest of an erased pack, left on one store and unreadable there, stops neither recover nor gc', async () => {
  const made = await memoryVault()
  const [store] = made.stores
  await made.vault.put('file', ONE)
  const [[name, data]] = await store.contents('manifests/')
  await made.vault.put('file', TWO, { overwrite })
  await made.vault.gc()
  await store.write(name, data)
  store.before = (method, asked) =>
    method === 'read' && asked === name && Promise.reject(new TallystickError('STORE_FAULT', 'A bad sector.'))
  const { vault, report } = await recovered(made)
  expect(report.unreadable).toEqual([])
  expect(await vault.gc()).toMatchObject({ objectsRemoved: 1 })
})
