import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, memoryVault, opened } from '../support/vault.js'
import { recovered, refuseManifests, withCopy } from './helpers.js'

const { bytes } = seeded('recover')
const [ONE, TWO, THREE] = [bytes(200_000), bytes(200_000), bytes(100)]
const overwrite = true

/** A vault that holds ONE, as `edit` leaves it, and a copy of its folder from that time. */
async function withBackup(edit?) {
  const made = await memoryVault()
  await made.vault.put('file', ONE)
  await edit?.(made)
  return withCopy(made)
}

/** The last store alone has the manifest of TWO, whose segments a gc took while that store was away. */
async function withAbandonedCommit() {
  const made = await memoryVault()
  const { stores } = made
  await made.vault.put('file', ONE)
  refuseManifests(stores.slice(0, 5), new Error('down'))
  await failsWith(made.vault.put('file', TWO, { overwrite }), 'MANIFEST_PENDING')
  for (const store of stores) store.comeBack()
  stores[5].goOffline()
  const { vault } = await recovered(made)
  expect((await vault.gc({ dropUnexplained: true })).objectsRemoved).toBeGreaterThan(0)
  stores[5].comeBack()
  return { ...made, vault }
}

test.each([4, 6])(
  'a commit that was never acknowledged and has lost its data hides no older version (%i stores)',
  async (count) => {
    const made = await withAbandonedCommit()
    const { vault, report } = await recovered({ ...made, stores: made.stores.slice(-count) })
    expect(report.unreadable).toEqual([{ name: 'file', version: 2 }])
    expectBytes(await vault.get('file'), ONE)
  },
)

test('gc removes the manifest of such a commit', async () => {
  const made = await withAbandonedCommit()
  expect(await made.vault.gc({ dropUnexplained: true })).toMatchObject({ ok: true })
  expectBytes(await made.vault.get('file'), ONE)
  expect((await recovered(made)).report).toMatchObject({ ok: true })
})

test('gc keeps the version that recover would find until its successor is on the stores', async () => {
  const made = await memoryVault()
  await made.vault.put('file', ONE)
  refuseManifests(made.stores)
  await failsWith(made.vault.put('file', TWO, { overwrite }), 'MANIFEST_PENDING')
  await made.vault.gc()
  expectBytes(await (await recovered(made)).vault.get('file'), ONE)
})

test('what is left of a file is recovered when it has no other version', async () => {
  const made = await memoryVault()
  await made.vault.put('file', ONE)
  for (const store of made.stores.slice(0, 4)) {
    await store.tamper('', (data, name) => (/^manifests|-1$/.test(name) ? undefined : data))
  }
  const { vault, report } = await recovered(made)
  expect(report.ok).toBe(false)
  await vault.gc()
  expectBytes(await vault.get('file', { length: 8 * made.row }), ONE.subarray(0, 8 * made.row))
})

test.each([1, 2, 3])('a version that an old catalog overtook by %i writes is kept as a conflict', async (writes) => {
  const made = await withBackup()
  await made.vault.put('file', TWO, { overwrite })
  await new Promise((resolve) => setTimeout(resolve, 5))
  for (let count = 0; count < writes; count++) await made.old.put('file', THREE, { overwrite })
  await failsWith(made.old.gc(), 'CATALOG_STALE')
  const { vault, report } = await recovered(made, made.backup)
  expect(await vault.gc()).toMatchObject({ ok: true })
  expect(report.conflicts).toHaveLength(1)
  expectBytes(await vault.get(report.conflicts[0]), TWO)
  expectBytes(await vault.get('file'), THREE)
  expect((await recovered(made, made.backup)).report).toMatchObject({ ok: true, conflicts: [], files: 2 })
})

test('gc works after an old catalog is recovered whose version was since compacted and then replaced', async () => {
  const made = await withBackup(({ vault, row }) => vault.cut('file', 0, row))
  expect((await made.vault.gc()).filesCompacted).toBe(1)
  await failsWith(made.old.gc(), 'CATALOG_STALE')
  await made.vault.put('file', TWO, { overwrite })
  const { vault } = await recovered(made, made.backup)
  expect(await vault.gc()).toMatchObject({ ok: true })
  expectBytes(await vault.get('file'), TWO)
  expect((await made.stores[0].contents('manifests/')).size).toBe(1)
})

test('a repair that mends a marker also sends the manifests that were waiting for that store', async () => {
  const made = await memoryVault({ data: 1, parity: 1 })
  await made.vault.put('file', THREE)
  for (const store of made.stores) store.fillUp()
  await made.vault.remove('file')
  for (const store of made.stores) store.comeBack()
  await made.stores[0].tamper('marker', (data) => data.fill(0, 30))
  expect(await made.vault.repair()).toMatchObject({ ok: true, repaired: [{ column: 0 }] })
  expect((await recovered(made)).report.files).toBe(0)
})

test.each([
  ['removal', (vault) => vault.remove('file')],
  ['put', (vault) => failsWith(vault.put('file', TWO, { overwrite }), 'MANIFEST_PENDING')],
])('neither status nor repair says that all is well while no store has the manifest of a %s', async (_, change) => {
  const { vault, stores } = await memoryVault()
  await vault.put('file', ONE)
  refuseManifests(stores)
  await change(vault)
  expect([(await vault.repair()).ok, (await vault.status()).ok]).toEqual([false, false])
  for (const store of stores) store.comeBack()
  expect([(await vault.repair()).ok, (await vault.status()).ok]).toEqual([true, true])
})

test('an old catalog says that it is old, and does not blame the stores for what gc took', async () => {
  const { vault, old } = await withBackup()
  await vault.put('file', TWO, { overwrite })
  await vault.gc()
  await failsWith(old.get('file'), 'CATALOG_STALE')
  await failsWith(old.audit(), 'CATALOG_STALE')
  await failsWith(old.audit({ full: true }), 'CATALOG_STALE')
  await failsWith(old.repair(), 'CATALOG_STALE')
  expect(await old.status()).toMatchObject({ filesToRepair: 0 })
})

test('recover does not undo a write that another process makes meanwhile', async () => {
  const made = await memoryVault()
  const [store] = made.stores
  await made.vault.put('file', ONE)
  // Without its manifest the store is asked for its segments, after the catalog was read.
  await store.tamper('manifests/', () => undefined)
  let writing: Promise<unknown>
  store.before = (_, name) => {
    if (!name.startsWith('segments/')) return
    store.comeBack()
    writing = made.vault.put('file', TWO, { overwrite })
    return writing
  }
  const { vault } = await recovered(made, made.folder)
  expect(await writing).toMatchObject({ version: 2 })
  expectBytes(await vault.get('file'), TWO)
})

test('a store that lacks only a manifest is sent it, and not blamed', async () => {
  const made = await memoryVault()
  await made.vault.put('file', ONE)
  await made.stores[1].tamper('manifests/', () => undefined)
  expect(await (await recovered(made)).vault.audit({ full: true })).toMatchObject({ ok: true })
})

test('a retained version that was out of reach during recover is spared, and found by the next', async () => {
  const made = await memoryVault({ keep: 2 })
  await made.vault.put('file', ONE)
  await made.vault.put('file', TWO, { overwrite })
  const given = made.stores.slice(0, 4)
  for (const store of given)
    await store.tamper('manifests/', (data, name) => (/-1-\d+-0-/.test(name) ? data.fill(0, 9) : data))
  const first = await recovered({ ...made, stores: given })
  expect(first.report.unreadable).toEqual([{ name: 'file', version: 1 }])
  await failsWith(first.vault.gc(), 'CATALOG_STALE')
  expectBytes(await (await recovered(made, first.folder)).vault.get('file', { version: 1 }), ONE)
})

test('a version whose pages no store has does not stop gc for ever', async () => {
  const made = await memoryVault({ data: 1, parity: 1, format: 1 })
  await made.vault.put('file', THREE)
  for (let count = 0; count < 70; count++) await made.vault.insert('file', 0, THREE)
  for (const store of made.stores) await store.tamper('pages/', () => undefined)
  const { vault, report } = await recovered(made)
  expect(report.unreadable).toEqual([{ name: 'file', version: 71 }])
  expect(await vault.gc()).toMatchObject({ ok: true })
  expect(await vault.get('file')).toHaveLength(6400)
})

test.each(['expired > 0', 'expired = 0'])(
  'recover gets a vault out of a damaged record (%s) that no store has',
  async (which) => {
    const made = await memoryVault()
    await made.vault.put('other', THREE)
    await made.vault.put('file', ONE)
    await made.vault.put('file', TWO, { overwrite })
    const context = await openContext(made.folder)
    const file = context.keys.fileId('file')
    const damage = `UPDATE revisions SET manifest = ? WHERE file = ? AND ${which}`
    await context.catalog.driver.transaction('durable', (sql) => sql(damage, bytes(80), file))
    await closeContext(context)
    for (const store of made.stores)
      await store.tamper('manifests/', (data, name) => (name.includes(file) ? undefined : data))
    await failsWith(made.vault.gc(), 'CATALOG_DAMAGED')

    const { vault, report } = await recovered(made, made.folder)
    expect(report.unreadable).toEqual(which === 'expired = 0' ? [{ name: 'file', version: 2 }] : [])
    expect(await vault.gc()).toMatchObject({ ok: true })
    expectBytes(await vault.get('other'), THREE)
  },
)

test.each([1, 2])(
  'an old catalog stops blaming a store for a missed write only if it has been repaired (format %i)',
  async (format) => {
    const made = await memoryVault({ format })
    const { folder, stores } = made
    stores[1].goOffline()
    await made.vault.put('file', ONE)
    await made.vault.put('small', THREE)
    await made.vault.close()
    stores[1].comeBack()
    const copies = [join(scratch(), 'early'), join(scratch(), 'late')]
    for (const copy of copies) cpSync(folder, copy, { recursive: true })
    const statusIn = async (copy) => (await (await recovered(made, copy)).vault.status()).stores[1].status
    expect(await statusIn(copies[0])).toBe('missing')
    await (await opened(folder, { stores })).repair()
    expect(await statusIn(copies[1])).toBe('ok')
  },
)
