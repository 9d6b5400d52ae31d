// Races and interrupted work around packs. In each, one process is stopped at a chosen point while another goes on.
import { expect, onTestFinished, test } from 'vitest'
import { append } from '../../src/vault/files/edit.js'
import { put, remove } from '../../src/vault/files/put.js'
import { get } from '../../src/vault/files/read.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { gc } from '../../src/vault/gc/gc.js'
import { rebuildCatalog } from '../../src/vault/recover/rebuild.js'
import { seeded } from '../support/random.js'
import { expectBytes, failsWith, memoryVault, TestStore } from '../support/vault.js'
import { before, expectFiles, recovered, refuseManifests } from './helpers.js'

const { bytes } = seeded('pack races')
const [ONE, TWO, THREE, LARGE] = [bytes(300), bytes(200), bytes(100), bytes(50_000)]
const overwrite = true

async function secondView({ folder, stores }, ...more) {
  const context = await openContext(folder, { stores: [...stores, ...more] })
  onTestFinished(() => closeContext(context))
  return context
}

/** A vault with one pack, in which "file" is live and "gone" is removed, and a second process's view of it. */
async function twoProcesses(options = {}) {
  const made = await memoryVault(options)
  const spare = new TestStore('spare')
  await Promise.all([made.vault.put('file', ONE), made.vault.put('gone', THREE)])
  await made.vault.remove('gone')
  return { ...made, spare, context: await secondView(made, spare) }
}

const lapseLeases = ({ catalog }) =>
  catalog.driver.transaction('write', (sql) => sql('UPDATE leases SET expires_at = 0'))

/** The vault holds exactly these files, is tidy and whole after gc, and gives the same files once recovered. */
async function expectSettled(made, files) {
  await expectFiles(made.vault, files)
  expect(await made.vault.gc()).toMatchObject({ ok: true })
  expect(await made.vault.audit({ full: true })).toMatchObject({ ok: true })
  const { vault, report } = await recovered(made)
  expect(report).toMatchObject({ ok: true, conflicts: [] })
  await expectFiles(vault, files)
}

test('a batch whose lease lapsed cannot commit what gc has taken', async () => {
  const made = await twoProcesses()
  const { vault, context } = made
  await vault.gc()
  before(context.catalog.packs, 'commit', async () => {
    await lapseLeases(context)
    expect(await vault.gc()).toMatchObject({ objectsRemoved: 6 })
  })
  await Promise.all(['file', 'new'].map((name) => failsWith(put(context, name, TWO, { overwrite }), 'CONFLICT')))
  await expectSettled(made, { file: ONE })
})

test('a repack whose lease lapsed cannot commit what another gc has taken', async () => {
  const made = await twoProcesses()
  before(made.context.catalog.packs, 'commit', async () => {
    await lapseLeases(made.context)
    await made.vault.gc()
  })
  await gc(made.context)
  await expectSettled(made, { file: ONE })
})

const MEANWHILE = [
  ['overwritten', (vault) => vault.put('file', TWO, { overwrite }), { file: TWO }],
  ['removed', (vault) => vault.remove('file'), {}],
  ['grown', (vault) => vault.append('file', LARGE), { file: Buffer.concat([ONE, LARGE]) }],
  ['joined by one that was removed', (vault) => vault.put('gone', TWO), { file: ONE, gone: TWO }],
  ['moved by another gc', (vault) => vault.gc(), { file: ONE }],
]

test.each(MEANWHILE)('a repack does not undo it when a file is %s meanwhile', async (_, change, files) => {
  const made = await twoProcesses()
  before(made.context.catalog.packs, 'commit', () => change(made.vault))
  expect(await gc(made.context)).toMatchObject({ ok: true })
  await expectSettled(made, files)
})

test.each(MEANWHILE)(
  'packing an upgraded vault does not undo it when a file is %s meanwhile',
  async (_, change, files) => {
    const made = await twoProcesses({ format: 1 })
    await made.vault.upgrade()
    before(made.context.catalog.packs, 'commit', () => change(made.vault))
    expect(await gc(made.context)).toMatchObject({ ok: true })
    await expectSettled(made, files)
  },
)

test.each(MEANWHILE.slice(0, 4))(
  'recover does not undo it when a packed file is %s meanwhile',
  async (_, change, files) => {
    const made = await twoProcesses()
    const { history } = made.context.catalog
    // The first call restores the packs, and the second the names.
    before(history, 'restore', () => change(made.vault), 1)
    await rebuildCatalog(made.context, {})
    await expectSettled(made, files)
  },
)

test('recover keeps a pack that another process writes meanwhile, when it adds an older version to it', async () => {
  const made = await twoProcesses({ keep: 2 })
  const { catalog } = made.context
  await made.vault.put('file', TWO, { overwrite })
  await catalog.driver.transaction('write', (sql) => sql('UPDATE entries SET start = 1 WHERE version = 2'))
  before(catalog.packs, 'discard', () => made.vault.put('file', THREE, { overwrite }))
  await rebuildCatalog(made.context, {})
  expectBytes(await made.vault.get('file', { version: 2 }), TWO)
  await expectSettled(made, { file: THREE })
})

test('of two batches that make one name, the second is refused, and gc erases its bytes', async () => {
  const made = await twoProcesses()
  const { vault, context } = made
  await vault.gc()
  before(context.catalog.packs, 'commit', () => vault.put('new', TWO))
  await Promise.all([failsWith(put(context, 'new', ONE), 'ALREADY_EXISTS'), put(context, 'other', ONE)])
  const stored = async () => (await context.catalog.packs.all()).reduce((sum, { size }) => sum + size, 0)
  expect(await stored()).toBe(3 * ONE.length + TWO.length)
  await expectSettled(made, { file: ONE, new: TWO, other: ONE })
  expect(await stored()).toBe(2 * ONE.length + TWO.length)
})

test('a put that arrives during an edit of a packed file waits for it', async () => {
  const made = await twoProcesses({ keep: 2 })
  const { vault, context } = made
  const other = await secondView(made)
  let putting: Promise<unknown>
  before(context.catalog.packs, 'commit', async () => {
    await new Promise((queued) => {
      before(other.catalog.leases, 'queue', queued)
      putting = put(other, 'file', THREE, { overwrite }).finally(queued)
    })
  })
  expect(await append(context, 'file', TWO)).toMatchObject({ version: 2 })
  expect(await putting).toMatchObject({ version: 3 })
  expectBytes(await vault.get('file', { version: 2 }), Buffer.concat([ONE, TWO]))
})

test('a read keeps the pack that gc rewrites under it', async () => {
  const { vault, context } = await twoProcesses()
  before(context.stores, 'refresh', async () => expect(await vault.gc()).toMatchObject({ packsRewritten: 2 }))
  expectBytes(await get(context, 'file', { onFault: () => expect.fail('A store is blamed.') }), ONE)
  expect((await vault.gc()).objectsRemoved).toBeGreaterThan(0)
})

test('a process that opened a vault before its upgrade sees what has moved into packs', async () => {
  const made = await twoProcesses({ format: 1 })
  const [reader, writer, remover] = [made.context, await secondView(made), await secondView(made)]
  await made.vault.upgrade()
  await made.vault.put('gone', TWO)
  expect(await made.vault.gc()).toMatchObject({ filesCompacted: 1 })
  expectBytes(await get(reader, 'file'), ONE)
  await failsWith(put(writer, 'file', TWO), 'ALREADY_EXISTS')
  await remove(remover, 'gone')
  await expectSettled(made, { file: ONE })
})

test('a batch knows that it is missing from a store that was wiped and rebuilt under it', async () => {
  const { vault, stores, context } = await twoProcesses()
  before(context.catalog.packs, 'commit', async () => {
    await stores[2].restore(new Map())
    await vault.replace(2, stores[2])
  })
  expect(await put(context, 'new', TWO)).toMatchObject({ degraded: true, faults: [{ column: 2 }] })
})

test('a repack does not give up the old pack for one that a new store lacks', async () => {
  const made = await twoProcesses()
  const { vault, spare, context } = made
  before(context.catalog.packs, 'commit', () => vault.replace(2, spare))
  expect(await gc(context)).toMatchObject({ ok: false, packsRewritten: 0 })
  await expectSettled({ ...made, stores: made.stores.with(2, spare) }, { file: ONE })
})

test('gc deletes no segment of a pack while any store still has its manifest', async () => {
  const { vault, stores } = await twoProcesses()
  const order = []
  for (const store of stores) {
    store.before = async (method, name) => {
      if (method !== 'delete') return
      if (store === stores[0]) await new Promise(setImmediate)
      order.push(name.split('/')[0])
    }
  }
  await vault.gc()
  expect(order).toEqual([...Array(12).fill('manifests'), ...Array(6).fill('segments')])
})

test.each([1, 2])('gc keeps what it has moved in format %i until the new pack is on the stores', async (format) => {
  const made = await twoProcesses({ format })
  await made.vault.upgrade()
  refuseManifests(made.stores)
  for (let count = 0; count < 2; count++) await made.vault.gc()
  await expectFiles((await recovered(made)).vault, { file: ONE })
})

test('gc keeps the versions that it has packed until the pack is on the stores, also if the file grows', async () => {
  const made = await twoProcesses({ format: 1, keep: 2 })
  const { vault, stores, context } = made
  await vault.upgrade()
  for (const store of stores) {
    store.before = (method, name) =>
      method === 'write' && name.startsWith('manifests/packs/') && Promise.reject(new Error('down'))
  }
  await vault.gc()
  await put(context, 'file', LARGE, { overwrite })
  await vault.gc()
  expectBytes(await (await recovered(made)).vault.get('file', { version: 1 }), ONE)
})

test('gc keeps the removals that it has moved until their new pack is on the stores', async () => {
  const made = await memoryVault()
  const { vault, stores } = made
  for (const name of ['a', 'b']) await vault.put(name, new Uint8Array())
  const old = await stores[0].contents()
  for (const name of ['a', 'b']) await vault.remove(name)
  refuseManifests(stores)
  for (let count = 0; count < 2; count++) await vault.gc()
  for (const [name, data] of old) await Object.assign(stores[0], { before: undefined }).write(name, data)
  await expectFiles((await recovered(made)).vault, {})
})

test('recover leaves no removal in a pack whose manifests a power cut has brought back', async () => {
  // Pack ids are random, so either pack may come first.
  for (let count = 0; count < 4; count++) {
    const made = await twoProcesses({ data: 1, parity: 1 })
    const { vault, stores } = made
    await vault.gc()
    const old = await Promise.all(stores.map((store) => store.contents('manifests/')))
    await vault.put('file', TWO, { overwrite })
    await vault.gc()
    for (const [column, store] of stores.entries())
      for (const [name, data] of old[column]) await store.write(name, data)
    expect(await (await recovered(made)).vault.audit({ full: true })).toMatchObject({ ok: true })
  }
})
