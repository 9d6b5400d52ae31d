import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, expectSameObjects, memoryVault, opened, TestStore } from '../support/vault.js'

const data = seeded('unexplained').bytes(200_000)
const NONE = { segments: 0, bytes: 0 }

async function recovered({ keyFile }, stores, folder = join(scratch(), 'new')) {
  const report = await Vault.recover(folder, { keyFile, stores })
  return { report, folder, vault: await opened(folder, { stores }) }
}

async function withLostManifests(damage = () => undefined, options = {}) {
  const setup = await memoryVault(options)
  await setup.vault.put('f', data, { public: true })
  const manifests = await setup.stores[0].contents('manifests/')
  const segments = await Promise.all(setup.stores.map((store) => store.contents('segments/')))
  for (const store of setup.stores) await store.tamper('manifests/', damage)
  return { ...setup, manifests, segments }
}

test.each([
  ['lost', () => undefined, 0],
  ['rotten', (bytes) => bytes.fill(1, bytes.length - 9), 1],
])(
  'segments whose manifests are all %s are reported, and kept until they are given up',
  async (_, damage, manifestsLeft) => {
    const setup = await withLostManifests(damage)
    const { stores, segments } = setup
    const bytes = 6 * [...segments[0].values()].reduce((sum, { length }) => sum + length, 0)
    const { vault, report } = await recovered(setup, stores)
    expect(report).toMatchObject({ ok: false, files: 0, unexplained: { segments: 2, bytes } })
    for (let run = 0; run < 2; run++) expect((await vault.gc()).unexplained).toEqual({ segments: 2, bytes })
    for (const [column, store] of stores.entries())
      expectSameObjects(await store.contents('segments/'), segments[column])
    expect((await stores[0].contents('tags/')).size).toBe(2)
    expect((await stores[0].contents('manifests/')).size).toBe(manifestsLeft)

    expect((await vault.gc({ dropUnexplained: true })).unexplained).toEqual(NONE)
    for (const store of stores) expect([...(await store.contents()).keys()]).toEqual(['marker', 'public-key'])
  },
)

test('they move with a column, and are a file like any other once a manifest turns up', async () => {
  const setup = await withLostManifests()
  const first = await recovered(setup, setup.stores)
  const stores = setup.stores.with(1, new TestStore('next'))
  await first.vault.replace(1, stores[1])
  await first.vault.gc()
  expectSameObjects(await stores[1].contents('segments/'), setup.segments[1])

  for (const [name, bytes] of setup.manifests) await stores[3].write(name, bytes)
  const { vault, report } = await recovered(setup, stores, first.folder)
  expect(report).toMatchObject({ files: 1, unexplained: NONE })
  expectBytes(await vault.get('f'), data)
  await vault.remove('f')
  await vault.gc()
  for (const store of stores) expect((await store.contents('segments/')).size).toBe(0)
})

test('they are also kept on stores that recover could not list', async () => {
  const setup = await withLostManifests(undefined, { data: 1, parity: 2 })
  const { stores, segments } = setup
  await stores[0].tamper('segments/', () => undefined)
  for (const store of stores.slice(1)) store.goOffline()
  const { vault, report } = await recovered(setup, stores)
  expect(report.unexplained).toEqual(NONE)
  for (const store of stores) store.comeBack()
  expect((await vault.gc()).unexplained.segments).toBe(segments[1].size)
  for (const column of [1, 2]) expectSameObjects(await stores[column].contents('segments/'), segments[column])
})

test('replaced versions and removed files are explained by their old manifests, and are collected', async () => {
  const setup = await memoryVault()
  await setup.vault.put('f', data)
  await setup.vault.put('f', data.subarray(0, 10), { overwrite: true })
  await setup.vault.put('g', data, { public: true })
  await setup.vault.remove('g')
  const { vault, report } = await recovered(setup, setup.stores)
  expect(report).toMatchObject({ ok: true, unexplained: NONE })
  await vault.gc()
  expect((await setup.stores[0].contents('segments/')).size).toBe(1)
})

test('the rows that a version with lost manifests shares stay where they are, so an old folder brings it back', async () => {
  const setup = await memoryVault()
  await setup.vault.put('f', data)
  for (const offset of [50_000, 100_000]) await setup.vault.update('f', offset, data.subarray(offset, offset + 9))
  for (const store of setup.stores) await store.tamper('manifests/', (bytes, name) => !name.includes('-3-') && bytes)
  const { vault } = await recovered(setup, setup.stores)
  expect(await vault.gc()).toMatchObject({ filesCompacted: 0, skipped: [{ name: 'f' }], unexplained: { segments: 1 } })
  expectBytes(await (await recovered(setup, setup.stores, setup.folder)).vault.get('f', { version: 3 }), data)
})
