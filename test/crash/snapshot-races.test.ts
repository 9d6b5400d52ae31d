// gc beside backups and other runs of gc, old copies of the catalog, and packs of chunks that were erased or damaged.
import { afterEach, expect, onTestFinished, test, vi } from 'vitest'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { Shelf } from '../../src/vault/shelf/shelf.js'
import { failsWith, named, opened, snapshot } from '../support/vault.js'
import { firstOf, recovered, withCopy } from './helpers.js'
import { everything, FIRST, LARGE, loseRow, prepared, SECOND, withGarbage } from './snapshot-vault.js'

const POSTPONED = { ok: true, skipped: [{ reason: expect.stringMatching(/at work/) }] }

afterEach(() => void vi.restoreAllMocks())

/** Runs `meanwhile` just before the next call of one of a shelf's methods. */
function beforeShelf(method, meanwhile) {
  const spy = vi.spyOn(Shelf.prototype, method).mockImplementation(async function (...args) {
    spy.mockRestore()
    await meanwhile()
    return this[method](...args)
  })
}

test('gc leaves the forgotten chunks that a running backup has decided to reuse', async () => {
  const { vault, backup, expectLasting } = await withGarbage()
  beforeShelf('commit', async () => expect(await vault.gc(everything)).toMatchObject(POSTPONED))
  expect((await backup(vault, FIRST)).addedBytes).toBeLessThan(3000)
  await expectLasting(vault)
})

test('gc gives up its decision if a backup has begun since', async () => {
  const { vault, backup, expectLasting } = await withGarbage()
  let backingUp: Promise<unknown>
  const begin = (resolve) => {
    beforeShelf('commit', () => resolve() ?? collecting)
    backingUp = backup(vault, FIRST)
  }
  beforeShelf('prune', () => new Promise(begin))
  const collecting = vault.gc(everything)
  expect(await collecting).toMatchObject(POSTPONED)
  await backingUp
  await expectLasting(vault)
})

test.each(firstOf(1, ['prune', 'snapshotIds', 'write']))(
  'gc spares a backup that commits just before its %s',
  async (step) => {
    const { vault, backup, expectLasting } = await withGarbage()
    beforeShelf(step, () => backup(vault, [...FIRST, 'new']))
    expect(await vault.gc(everything)).toMatchObject({ ok: true })
    await expectLasting(vault)
  },
)

test('a backup whose lease lapsed cannot commit a snapshot of chunks that gc has taken', async () => {
  const { vault, folder, stores, backup, expectLasting } = await withGarbage()
  const context = await openContext(folder, { stores })
  onTestFinished(() => closeContext(context))
  beforeShelf('commit', async () => {
    await context.catalog.driver.transaction('write', (sql) => sql('UPDATE leases SET expires_at = 0'))
    expect(await vault.gc(everything)).toMatchObject({ ok: true, skipped: [] })
  })
  await failsWith(backup(vault, FIRST), 'CONFLICT')
  await expectLasting(vault)
})

test.each(firstOf(1, ['read', 'cached', 'write', 'prune']))(
  'a whole gc just before the %s of another loses nothing, and both end well',
  async (step) => {
    const { vault, folder, stores, expectLasting } = await withGarbage()
    const other = await opened(folder, { stores })
    beforeShelf(step, async () => expect(await other.gc(everything)).toMatchObject({ ok: true }))
    expect(await vault.gc(everything)).toMatchObject({ ok: true })
    await expectLasting(vault)
  },
)

test('gc does not count on a new pack that another gc has retired', async () => {
  const { vault, expectLasting } = await withGarbage()
  const real = Shelf.prototype.prune
  vi.spyOn(Shelf.prototype, 'prune').mockImplementationOnce(async function (pruning) {
    expect(await real.call(this, { ...pruning, going: pruning.staying.slice(-1), staying: [] })).toBe(true)
    return real.call(this, pruning)
  })
  expect(await vault.gc(everything)).toMatchObject(POSTPONED)
  await expectLasting(vault)
})

test('gc does not take for lost a snapshot that was forgotten and freed under it', async () => {
  const { vault, backup, forget, expectLasting } = await withGarbage()
  const last = await backup(vault, ['g'])
  beforeShelf('cached', async () =>
    beforeShelf('packs', async () => {
      await forget(vault, last)
      await vault.gc(everything)
    }),
  )
  expect(await vault.gc(everything)).toMatchObject(POSTPONED)
  await expectLasting(vault)
})

test('gc through an old catalog frees nothing that a newer snapshot has reused', async () => {
  const made = await withGarbage()
  const copied = await withCopy(made)
  await made.backup(copied.vault, FIRST)
  const before = (await snapshot(made.stores)).map(({ size }) => size)
  await failsWith(copied.old.gc(everything), 'CATALOG_STALE')
  expect((await snapshot(made.stores)).map(({ size }) => size)).toEqual(before)
  await made.expectLasting((await recovered(made, copied.backup)).vault)
})

test.each(
  firstOf(1, [
    ['few', 'backup', 0],
    ['few', 'folder', 0],
    ['many', 'backup', 33],
  ]),
)('a backup through an old catalog reuses none of %s packs that were erased (%s)', async (_, into, more) => {
  const made = await prepared({ data: 2, parity: 1 })
  const reports = [await made.backup(made.vault, FIRST)]
  for (let count = 0; count < more; count++) reports.push(await made.backup(made.vault, [`more${count}`]))
  await Promise.all(reports.map((report) => made.forget(made.vault, report)))
  const copied = await withCopy(made)
  await copied.vault.gc()
  await made.backup(copied.old, FIRST)
  await made.expectKept(copied.old)
  await made.expectLasting((await recovered(made, copied[into])).vault)
})

test('gc says that it needs an absent store to tell the manifest of an erased pack from a new one', async () => {
  const made = await prepared({ data: 1, parity: 1 })
  const first = await made.backup(made.vault, FIRST)
  const [before] = await snapshot(made.stores)
  await made.forget(made.vault, first)
  await made.vault.gc(everything)
  for (const [name, bytes] of before) if (/^manifests\/(?!packs)/.test(name)) await made.stores[0].write(name, bytes)
  const { vault } = await recovered(made)
  made.stores[1].goOffline()
  await failsWith(vault.gc(), 'CATALOG_STALE', /1 store could not be listed/)
  made.stores[1].comeBack()
  await made.expectLasting(vault)
})

test('recover takes back the retired packs that a backup through an old catalog has reused', async () => {
  const made = await withGarbage()
  const { vault, old } = await withCopy(made)
  for (const store of made.stores) store.before = (method) => method === 'delete' && Promise.reject(new Error('down'))
  await vault.gc(everything)
  for (const store of made.stores) store.comeBack()
  expect((await made.backup(old, FIRST)).addedBytes).toBeLessThan(3000)
  await failsWith(vault.gc(), 'CATALOG_STALE')
  const result = await recovered(made, made.folder)
  expect(result.report).toMatchObject({ ok: true })
  await made.expectLasting(result.vault)
})

test.each(firstOf(1, ['backup', 'folder']))(
  'recover into the %s keeps both sides of a fork, and what each forgot',
  async (into) => {
    const made = await prepared()
    const [first, second] = [await made.backup(made.vault, FIRST), await made.backup(made.vault, SECOND)]
    const copied = await withCopy(made)
    await made.backup(copied.vault, [...FIRST, 'left'])
    await made.backup(copied.old, [...SECOND, 'right'])
    await made.forget(copied.vault, first)
    await made.forget(copied.old, second)
    const { vault, report } = await recovered(made, copied[into])
    expect(report).toMatchObject({ ok: true, snapshots: 2, conflicts: [] })
    await made.expectLasting(vault)
  },
)

test.each(firstOf(1, [true, false]))(
  'an old catalog learns which packs gc has erased, and blames no store (unexplained segments: %s)',
  async (unexplained) => {
    const made = await withGarbage()
    const copied = await withCopy(made)
    await copied.vault.gc(everything)
    if (unexplained) await made.stores[0].write(`segments/00/${'0'.repeat(32)}-0`, Uint8Array.of(1))
    const { vault } = await recovered(made, copied.backup)
    expect(await vault.status()).toMatchObject({ ok: true })
    await vault.gc({ dropUnexplained: true })
    await made.expectLasting(vault)
  },
)

test.each(firstOf(1, [4, 6]))(
  'stores that come back with erased packs bring nothing back, if %i are recovered from',
  async (count) => {
    const made = await withGarbage()
    const { stores } = made
    const earlier = await snapshot(stores.slice(0, 2))
    await made.vault.gc(everything)
    for (const [column, objects] of earlier.entries())
      for (const [name, bytes] of objects) await stores[column].write(name, bytes)
    const result = await recovered({ ...made, stores: stores.slice(0, count) })
    expect(result.report).toMatchObject({ snapshots: 1, incompleteSnapshots: [] })
    expect(named(await result.vault.audit({ full: true }))).toEqual(count === 6 ? [] : [4, 5])
    const { vault } = await recovered(made, result.folder)
    expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
    await vault.gc({ dropUnexplained: true })
    await made.backup(vault, FIRST)
    await made.expectLasting(vault)
  },
)

test('a power cut that undoes most deletions of a gc gets no store blamed, even if the clock had gone back', async () => {
  const made = await withGarbage()
  const earlier = await snapshot(made.stores)
  const now = vi.spyOn(Date, 'now').mockReturnValue(Date.now() - 60_000)
  await made.vault.gc(everything)
  now.mockRestore()
  for (const [column, objects] of earlier.entries())
    for (const [name, bytes] of objects)
      if (column > 0 || name.startsWith('manifests/')) await made.stores[column].write(name, bytes)
  await made.expectLasting((await recovered(made)).vault)
})

test.each(firstOf(1, ['audit', 'repair']))(
  'a backup stores again what %s has found lost, which heals older snapshots',
  async (call) => {
    const { vault, stores, backup, expectLasting } = await prepared()
    await backup(vault, LARGE)
    await loseRow(stores, 0)
    expect(await vault[call](call === 'audit' ? { full: true } : {})).toMatchObject({ ok: false })
    expect((await backup(vault, LARGE)).addedBytes).toBeGreaterThan(50_000)
    expect(await vault.gc()).toMatchObject({ ok: true })
    await expectLasting(vault)
  },
)

test('gc keeps the last good copy of a chunk when both packs that hold it are damaged', async () => {
  const { vault, stores, backup, forget, restoreAll } = await prepared()
  await backup(vault, ['only'])
  const sound = await snapshot(stores)
  const spoil = async (earlier) => {
    for (const store of stores.slice(0, 3))
      await store.tamper('segments/', (bytes, name) => (earlier.has(name) ? bytes : bytes.fill(0, 0, 64)))
    await vault.audit({ full: true })
  }
  await spoil(new Map())
  const earlier = await stores[0].contents()
  await forget(vault, await backup(vault, ['only']))
  await spoil(earlier)
  // The first copy turns out to be readable after all, as when a disk's cable is put right.
  for (const [column, objects] of sound.entries())
    for (const [name, bytes] of objects) if (name.startsWith('segments/')) await stores[column].write(name, bytes)
  await vault.gc()
  await restoreAll(vault)
})
