// Packs that `recover` finds and that no snapshot needs.
import { expect, test } from 'vitest'
import { named, snapshot } from '../support/vault.js'
import { recovered } from './helpers.js'
import { everything, LARGE, loseRow, prepared, withGarbage } from './snapshot-vault.js'

/** Runs gc, and then gives the stores back those of the objects that it erased which `keeps` chooses. */
async function eraseInPart({ vault, stores }, keeps) {
  const earlier = await snapshot(stores)
  await vault.gc(everything)
  for (const [column, objects] of earlier.entries())
    for (const [name, bytes] of objects) if (keeps(name)) await stores[column].write(name, bytes)
}

test('a store that obeyed gc is not blamed after a recovery from only m stores', async () => {
  const made = await withGarbage({ data: 1, parity: 1 })
  await eraseInPart(made, (name) => /^manifests\/(?!packs)/.test(name))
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

/** Two packs with a tree's chunks, of which the newer has lost a row. `older` is the other's segment. */
async function withLastCopy() {
  const made = await prepared()
  const { vault, stores, backup } = made
  const flip = (name) =>
    Promise.all(stores.slice(0, 3).map((store) => store.tamper(name, (bytes) => bytes.fill(bytes[0] ^ 1, 0, 1))))
  await backup(vault, LARGE)
  const [older] = await largeSegments(stores)
  await flip(older)
  await vault.audit({ full: true })
  await backup(vault, LARGE)
  await flip((await largeSegments(stores)).find((name) => name !== older))
  // The first copy turns out to be readable after all.
  await flip(older)
  return { ...made, older }
}

test('a pack that was set aside serves a restore if it has the last copy of a chunk, and gc takes it back', async () => {
  const made = await withLastCopy()
  const { vault } = await recovered(made)
  await made.restoreAll(vault)
  expect(await vault.gc()).toMatchObject({ skipped: [{ reason: expect.stringMatching(/stored twice/) }] })
  expect(await vault.gc()).toMatchObject({ ok: true })
  await made.expectLasting(vault)
})

test('gc keeps a pack that it cannot read while a store is away', async () => {
  const made = await withLastCopy()
  const { stores, older } = made
  for (const store of stores.slice(3, 5)) await store.delete(older)
  stores[5].goOffline()
  const { vault, folder } = await recovered(made)
  await vault.gc()
  stores[5].comeBack()
  await made.restoreAll((await recovered(made, folder)).vault)
})
