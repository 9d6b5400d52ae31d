import { join } from 'node:path'
import { expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { recovered } from '../crash/helpers.js'
import { largestPack, letFilesSettle, snapshotVault, spoil } from '../snapshots/support.js'
import { expectSameTree, randomTree } from '../snapshots/trees.js'
import { seeded } from '../support/random.js'
import { expectBytes, failsWith, memoryVault, snapshot } from '../support/vault.js'

const random = seeded('copy')
const [LARGE, SMALL] = [random.bytes(300_000), random.bytes(500)]
const overwrite = { overwrite: true }
const traffic = (stores, field) => stores.reduce((sum, store) => sum + store[field], 0)

async function contentsOf(vault) {
  const versions = []
  for await (const { name } of vault.list()) {
    for (const info of await vault.versions(name))
      versions.push({
        ...info,
        bytes: Buffer.from(await vault.get(name, { version: info.version })).toString('base64'),
      })
  }
  return { versions, folders: await collect(vault.folders()), snapshots: await vault.snapshots() }
}

test('every version, folder and snapshot reaches a vault of another shape, and the source is not touched', async () => {
  const { vault, stores, backup, root } = await snapshotVault({}, { data: 1, parity: 1, keep: 3 })
  for (const size of [10, 200_000, 20, 100_000]) await vault.put('grows', LARGE.subarray(0, size), overwrite)
  await vault.put('small', SMALL, { mode: 0o640, modifiedMs: -5000 })
  await vault.put('empty', new Uint8Array())
  await vault.put('public', SMALL, { public: true })
  await vault.setFolder('folder', { mode: 0o750 })
  const change = randomTree(join(root, 'src'), 5)
  await backup(['src'], { tags: ['first'] })
  change()
  await backup()
  const [before, other] = [await snapshot(stores), await memoryVault({ keep: 3 })]

  expect(await vault.copyTo(other.vault)).toMatchObject({ ok: true, files: 4, snapshots: 2, existing: 0, failures: [] })
  expect(await snapshot(stores)).toEqual(before)
  const again = await recovered({ keyFile: other.keyFile, stores: other.stores.slice(2) })
  for (const copy of [other.vault, again.vault]) expect(await contentsOf(copy)).toEqual(await contentsOf(vault))
  expect(await other.vault.ticket('public')).toContain('store-5')
  expect((await other.vault.gc({ maxUnused: 0 })).ok).toBe(true)
  expect((await other.vault.audit({ full: true })).ok).toBe(true)
  expect((await other.vault.restore('latest', 'out')).ok).toBe(true)
  expectSameTree('out/src', 'src')
  // Even a catalog that was rebuilt shows what is there.
  expect(await vault.copyTo(again.vault)).toMatchObject({
    ok: true,
    files: 0,
    snapshots: 0,
    existing: 6,
    addedBytes: 0,
  })
})

test('a later copy reads and sends only what is new', async () => {
  const { vault, stores, backup, write } = await snapshotVault({ 'src/large': LARGE })
  const other = await memoryVault()
  letFilesSettle()
  await vault.put('same', LARGE)
  await vault.put('changes', SMALL)
  await backup()
  await vault.copyTo(other.vault)
  for (const text of ['second', 'third']) await vault.put('changes', Buffer.from(text), overwrite)
  write({ 'src/new': 'new' })
  await backup()
  const [read, written] = [traffic(stores, 'bytesRead'), traffic(other.stores, 'bytesWritten')]
  expect(await vault.copyTo(other.vault)).toMatchObject({ ok: true, files: 1, snapshots: 1, existing: 2 })
  expect(traffic(stores, 'bytesRead') - read).toBeLessThan(LARGE.length / 3)
  expect(traffic(other.stores, 'bytesWritten') - written).toBeLessThan(LARGE.length / 2)
  expect(await contentsOf(other.vault)).toEqual(await contentsOf(vault))
  expectBytes(await other.vault.get('src/large', { snapshot: 'latest' }), LARGE)
})

test("the other vault's own files and changes are never replaced, and what it has removed comes back once", async () => {
  const [{ vault }, { vault: other }] = [await memoryVault(), await memoryVault()]
  await other.put('own', Buffer.from('mine'))
  for (const name of ['edited', 'own', 'removed']) await vault.put(name, SMALL)
  await vault.copyTo(other)
  await other.put('edited', Buffer.from('mine'), overwrite)
  await other.remove('removed')
  for (const name of ['edited', 'own']) await vault.put(name, LARGE, overwrite)
  for (const files of [1, 0]) {
    const failures = ['edited', 'own'].map((name) => ({ name, lost: false }))
    expect(await vault.copyTo(other)).toMatchObject({ ok: false, files, failures })
  }
  for (const name of ['edited', 'own']) expectBytes(await other.get(name), Buffer.from('mine'))
  expectBytes(await other.get('removed'), SMALL)
})

test.each([
  ['packed', SMALL],
  ['large', LARGE],
])('a change that the other vault makes to a %s file during the copy stays', async (_, bytes) => {
  const [{ vault, stores }, { vault: other }] = [await memoryVault(), await memoryVault()]
  await vault.put('z', bytes)
  await vault.copyTo(other)
  await vault.put('a', LARGE)
  await vault.put('z', bytes, overwrite)
  const changes = []
  for (const store of stores) {
    store.before = (method, name) => {
      if (method !== 'read' || !name.startsWith('segments/')) return undefined
      changes[0] ??= other.put('z', Buffer.from('mine'), overwrite)
      return changes[0]
    }
  }
  expect(await vault.copyTo(other)).toMatchObject({ ok: false, files: 1, failures: [{ name: 'z', lost: false }] })
  expectBytes(await other.get('z'), Buffer.from('mine'))
})

test('a put from the progress callback of a put of the same name waits its turn', async () => {
  const { vault } = await memoryVault()
  const puts = []
  await vault.put('file', SMALL, { onProgress: () => puts.push(vault.put('file', Buffer.from('two'), overwrite)) })
  expect(await Promise.all(puts)).toMatchObject([{ version: 2 }])
})

test('versions that the other vault would not keep are reported, every time', async () => {
  const [{ vault }, { vault: other }] = [await memoryVault({ keep: 3 }), await memoryVault()]
  for (const text of ['one', 'two']) await vault.put('file', Buffer.from(text), overwrite)
  for (const _ of [0, 1])
    expect(await vault.copyTo(other)).toMatchObject({
      ok: false,
      failures: [{ reason: expect.stringContaining('keeps only 1 version') }],
    })
  expectBytes(await other.get('file'), Buffer.from('two'))
})

test('what the source has lost is named, and the rest is copied', async () => {
  const { vault, stores, backup, write } = await snapshotVault({ 'lost/file': LARGE, 'lost/shared': 'shared' })
  const other = await memoryVault()
  const id = await backup(['lost'])
  await spoil(stores.slice(0, 3), await largestPack(stores[0]))
  write({ 'src/file': 'whole' })
  await backup()
  await vault.put('file', SMALL)
  expect(await vault.copyTo(other.vault)).toMatchObject({
    ok: false,
    files: 1,
    snapshots: 1,
    failures: [{ name: id, lost: true }],
  })
  expect((await other.vault.restore('latest', 'out')).ok).toBe(true)
})

test('a copy that fails at any write of the other vault is completed by the next', async () => {
  const { vault, backup } = await snapshotVault(
    { 'src/file': LARGE.subarray(0, 20_000) },
    { data: 1, parity: 1, keep: 2 },
  )
  for (const size of [10, 40_000]) await vault.put('file', LARGE.subarray(0, size), overwrite)
  await backup()
  const expected = await contentsOf(vault)
  for (let allowed = 0, hasFailed = true; hasFailed; allowed++) {
    const { vault: other, stores } = await memoryVault({ data: 1, parity: 1, keep: 2 })
    let writes = 0
    stores[0].before = (method) => method === 'write' && writes++ >= allowed && Promise.reject(new Error('It is gone.'))
    hasFailed = await vault.copyTo(other).then(
      ({ ok }) => !ok,
      () => true,
    )
    expect(hasFailed).toBe(writes > allowed)
    stores[0].comeBack()
    expect((await vault.copyTo(other)).failures).toEqual([])
    expect(await contentsOf(other)).toEqual(expected)
    expectBytes(await other.get('src/file', { snapshot: 'latest' }), LARGE.subarray(0, 20_000))
  }
})

test('the same vault, one of format 1 and no vault at all are refused', async () => {
  const { vault, folder, stores } = await memoryVault()
  const same = await Vault.open(folder, { stores })
  for (const wrong of [same, folder]) await failsWith(vault.copyTo(wrong), 'INVALID_ARGUMENT')
  await same.close()
  await failsWith(vault.copyTo((await memoryVault({ format: 1 })).vault), 'UNSUPPORTED_VERSION')
})
