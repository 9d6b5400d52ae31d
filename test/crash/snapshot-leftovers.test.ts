// Packs that `recover` finds and that no snapshot needs.
import { expect, onTestFinished, test } from 'vitest'
import { TallystickError } from '../../src/index.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { withShelf } from '../../src/vault/shelf/shelf.js'
import { failsWith, named, snapshot } from '../support/vault.js'
import { recovered, refuseManifests } from './helpers.js'
import { everything, FIRST, LARGE, loseRow, prepared, withGarbage } from './snapshot-vault.js'

const isOfChunks = (name) => /^manifests\/(?!packs)/.test(name)

/** Runs gc, and then gives the stores back those of the objects that it erased which `keeps` chooses. */
async function eraseInPart({ vault, stores }, keeps) {
  const earlier = await snapshot(stores)
  await vault.gc(everything)
  for (const [column, objects] of earlier.entries())
    for (const [name, bytes] of objects) if (keeps(name, column)) await stores[column].write(name, bytes)
}

test('a store that obeyed gc is not blamed after a recovery from only m stores', async () => {
  const made = await withGarbage({ data: 1, parity: 1 })
  await eraseInPart(made, isOfChunks)
  made.stores[1].goOffline()
  const { vault } = await recovered(made)
  for (const depth of [{ quick: true }, {}, { full: true }]) expect(named(await vault.audit(depth))).toEqual([1])
  expect(named(await vault.status())).toEqual([1])
  made.stores[1].comeBack()
  await vault.replace(1, made.stores[1])
  expect(await vault.repair()).toMatchObject({ ok: true, repaired: [] })
  await made.expectLasting(vault)
})

test('a backup does not rely on a pack that rotted while nothing looked after it', async () => {
  const made = await prepared()
  await made.forget(made.vault, await made.backup(made.vault, LARGE))
  await eraseInPart(made, () => true)
  await loseRow(made.stores, 0)
  const { vault } = await recovered(made)
  await made.backup(vault, LARGE)
  await made.expectLasting(vault)
})

test('gc frees the packs that recover has set aside, also if there are no others', async () => {
  const made = await prepared()
  await made.forget(made.vault, await made.backup(made.vault, LARGE))
  const { vault } = await recovered(made)
  expect(await vault.status()).toMatchObject({ ok: true, snapshotBytes: 0 })
  expect((await vault.gc()).bytesFreed).toBeGreaterThan(50_000)
  expect(await vault.gc()).toMatchObject({ ok: true, bytesFreed: 0 })
})

test('the packs of a snapshot whose record was unreadable outlast gc, and the next recovery takes them back', async () => {
  const made = await prepared()
  await made.backup(made.vault, LARGE)
  const { snapshotBytes } = await made.vault.status()
  const records = await made.stores[0].contents('manifests/packs/')
  for (const store of made.stores) await store.tamper('manifests/packs/', (bytes) => bytes.fill(0, 20, 40))
  const first = await recovered(made)
  expect(first.report).toMatchObject({ ok: false, snapshots: 0 })
  expect(await first.vault.gc()).toMatchObject({ objectsRemoved: 0 })
  for (const store of made.stores) for (const [name, bytes] of records) await store.write(name, bytes)
  const { vault } = await recovered(made, first.folder)
  expect(await vault.status()).toMatchObject({ snapshots: 1, snapshotBytes })
  await made.expectLasting(vault)
})

async function largeSegments([store]) {
  return [...(await store.contents('segments/'))].flatMap(([name, { length }]) => (length > 4 * 4096 ? name : []))
}

/** Two packs with a tree's chunks. The catalog knows that the older has lost a row. `flip` spoils a row, or undoes that. */
async function withTwoCopies() {
  const made = await prepared()
  const { vault, stores, backup } = made
  const flip = (name, some = stores.slice(0, 3)) =>
    Promise.all(some.map((store) => store.tamper(name, (bytes) => bytes.fill(bytes[0] ^ 1, 0, 1))))
  await backup(vault, LARGE)
  const [older] = await largeSegments(stores)
  await flip(older)
  await vault.audit({ full: true })
  await backup(vault, LARGE)
  return { ...made, older, newer: (await largeSegments(stores)).find((name) => name !== older), flip }
}

/** More than k stores lose their segments, one at a time, so only what repairs cover is left. */
async function expectToOutlastThreeStores({ stores, restoreAll }, vault) {
  for (const store of stores.slice(3)) {
    await store.tamper('segments/', () => undefined)
    await vault.repair()
  }
  await restoreAll(vault)
}

test('a pack with the last good copy of a chunk is not set aside', async () => {
  const made = await withTwoCopies()
  for (const name of [made.older, made.newer]) await made.flip(name)
  await expectToOutlastThreeStores(made, (await recovered(made)).vault)
})

test('a second recovery does not trade a slightly damaged pack for one that was set aside', async () => {
  const made = await withTwoCopies()
  await recovered(made, made.folder)
  await made.flip(made.newer, [made.stores[5]])
  await made.vault.audit({ full: true })
  await expectToOutlastThreeStores(made, (await recovered(made, made.folder)).vault)
})

test('of two copies that both have gaps, recover keeps the one with fewer, although it is the older', async () => {
  const made = await withTwoCopies()
  await made.flip(made.older)
  await made.stores[5].tamper('segments/', () => undefined)
  await made.stores[0].delete(made.newer)
  const { vault } = await recovered(made)
  expect(named(await vault.audit({ full: true }))).toEqual([5])
  await made.restoreAll(vault)
})

test('a pack that was set aside serves a restore once the other copy is lost, and gc takes it back', async () => {
  const made = await withTwoCopies()
  await made.flip(made.older)
  const { vault } = await recovered(made)
  await made.flip(made.newer)
  await made.restoreAll(vault)
  expect(await vault.gc()).toMatchObject({ skipped: [{ reason: expect.stringMatching(/stored twice/) }] })
  expect(await vault.gc()).toMatchObject({ ok: true })
  await made.expectLasting(vault)
})

test('a rotten pack that was set aside passes for a good copy neither in an audit, nor once gc takes it back', async () => {
  const made = await withTwoCopies()
  const { vault } = await recovered(made)
  await made.flip(made.newer)
  expect((await vault.audit({ full: true })).files.filter(({ snapshot }) => snapshot)).not.toEqual([])
  await vault.gc()
  await made.backup(vault, LARGE)
  await made.restoreAll(vault)
})

test('packs stay set aside through a recovery that runs beside a backup', async () => {
  const made = await prepared()
  await made.forget(made.vault, await made.backup(made.vault, LARGE))
  const { vault, folder } = await recovered(made)
  const context = await openContext(folder, { stores: made.stores })
  onTestFinished(() => closeContext(context))
  await withShelf(context, {}, (shelf) => shelf.hold().then(() => recovered(made, folder)))
  expect(await vault.status()).toMatchObject({ snapshotBytes: 0 })
})

test('gc frees what is set aside although another pack has lost a row', async () => {
  const made = await prepared()
  await made.backup(made.vault, LARGE)
  await loseRow(made.stores, 0)
  const other = LARGE.map((name) => `other ${name}`)
  await made.forget(made.vault, await made.backup(made.vault, other))
  const { vault } = await recovered(made)
  await vault.audit({ full: true })
  await vault.gc()
  expect(await largeSegments(made.stores)).toHaveLength(1)
})

test('status does not ask for a repair of a pack that is set aside', async () => {
  const made = await withGarbage()
  await eraseInPart(made, (name, column) => name.startsWith('segments/') || (column === 0 && isOfChunks(name)))
  refuseManifests(made.stores)
  expect(await (await recovered(made)).vault.status()).toMatchObject({ filesToRepair: 0 })
})

test('recover says what it cannot restore, and gc names a manifest, if no store can read a needed one', async () => {
  const made = await prepared({ data: 1, parity: 1 })
  await made.forget(made.vault, await made.backup(made.vault, LARGE))
  const earlier = await made.stores[0].contents('manifests/')
  await eraseInPart(made, isOfChunks)
  await made.backup(made.vault, FIRST)
  const rotten = [...(await made.stores[0].contents('manifests/')).keys()].filter(
    (name) => isOfChunks(name) && !earlier.has(name),
  )
  const error = new TallystickError('STORE_FAULT', 'Bad sector.')
  for (const store of made.stores)
    store.before = (method, name) => method === 'read' && rotten.includes(name) && Promise.reject(error)
  const { vault, report } = await recovered(made)
  expect(report).toMatchObject({ ok: false, incompleteSnapshots: [expect.any(String)] })
  await failsWith(vault.gc(), 'CATALOG_STALE', new RegExp(`no store can read (${rotten.join('|')})`))
})

test('gc keeps a pack that it cannot read while a store is away', async () => {
  const made = await withTwoCopies()
  const { stores, older, newer } = made
  for (const name of [older, newer]) await made.flip(name)
  for (const store of stores.slice(3, 5)) await store.delete(older)
  stores[5].goOffline()
  const { vault, folder } = await recovered(made)
  await vault.gc()
  stores[5].comeBack()
  await made.restoreAll((await recovered(made, folder)).vault)
})
