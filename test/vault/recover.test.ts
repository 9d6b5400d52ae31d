import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import {
  expectBytes,
  expectSameObjects,
  failsWith,
  memoryVault,
  named,
  opened,
  snapshot,
  TestStore,
} from '../support/vault.js'

const random = seeded('recover')
const text = async (vault, name, options) => Buffer.from(await vault.get(name, options)).toString()

async function recovered({ keyFile }, stores, folder = join(scratch(), 'new')) {
  const report = await Vault.recover(folder, { keyFile, stores })
  return { report, vault: await opened(folder, { stores }) }
}

describe('recover', () => {
  test('rebuilds files, versions and removals from any m stores in any order', async () => {
    const setup = await memoryVault({ keep: 2 })
    const data = random.bytes(200_000)
    await setup.vault.put('big', data)
    for (const word of ['one', 'two', 'three']) await setup.vault.put('text', Buffer.from(word), { overwrite: true })
    await setup.vault.put('gone', data)
    await setup.vault.remove('gone')
    for (let trial = 0; trial < 5; trial++) {
      const { vault, report } = await recovered(setup, random.shuffle(setup.stores).slice(0, 4))
      expect(report).toMatchObject({ files: 2, conflicts: [], unreadable: [] })
      expect(await collect(vault.list())).toEqual(await collect(setup.vault.list()))
      expect(await vault.versions('text')).toEqual(await setup.vault.versions('text'))
      expectBytes(await vault.get('big'), data)
      expect(await text(vault, 'text', { version: 2 })).toBe('two')
      expect(named(await vault.audit())).toEqual(named(report))
    }
  })

  test('refuses a wrong key, too few stores, and the folder of another vault', async () => {
    const [setup, other] = [await memoryVault(), await memoryVault()]
    await failsWith(recovered(other, setup.stores), 'WRONG_KEY')
    await failsWith(recovered(setup, setup.stores.slice(0, 3)), 'TOO_FEW_STORES', /needs 4/)
    await failsWith(recovered(setup, setup.stores, other.folder), 'ALREADY_EXISTS')
  })

  test('stores with old or forged manifests cannot roll a file back or revive one', async () => {
    const setup = await memoryVault()
    const { vault, stores } = setup
    await vault.put('f', Buffer.from('old'))
    await vault.put('g', Buffer.from('removed'))
    const old = await Promise.all(stores.map((store) => store.contents('manifests/')))
    await vault.put('f', Buffer.from('new'), { overwrite: true })
    await vault.remove('g')
    await vault.gc()
    for (const [column, store] of stores.slice(0, 5).entries()) {
      const [stale] = old[column].values()
      await store.tamper('manifests/', () => column % 2 === 0 && stale)
      for (const [name, bytes] of old[column]) {
        await store.write(name, bytes)
        await store.write(name.replace('-1-', '-9-'), bytes)
      }
    }
    const again = (await recovered(setup, stores)).vault
    expect((await collect(again.list())).map(({ name, version }) => [name, version])).toEqual([['f', 2]])
    expect(await text(again, 'f')).toBe('new')
  })

  test('the columns that were left out can be attached later', async () => {
    const setup = await memoryVault()
    await setup.vault.put('f', Buffer.from('text'))
    const { vault } = await recovered(setup, setup.stores.slice(2))
    expect((await vault.replace(0, setup.stores[0])).repaired).toEqual([])
    expect((await vault.replace(1, new TestStore('new'))).ok).toBe(true)
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })
})

describe('a catalog from an old backup', () => {
  async function withBackup() {
    const setup = await memoryVault()
    await setup.vault.put('f', Buffer.from('first'))
    await setup.vault.close()
    const backup = join(scratch(), 'backup')
    cpSync(setup.folder, backup, { recursive: true })
    return { ...setup, backup, vault: await opened(setup.folder, setup), stale: await opened(backup, setup) }
  }

  test.each([
    ['a new file', (vault) => vault.put('g', Buffer.from('newer'))],
    ['a newer version', (vault) => vault.append('f', Buffer.from(', newer'))],
    ['a newer version, collected', (vault) => vault.append('f', Buffer.from(', newer')).then(() => vault.gc())],
  ])('cannot make gc destroy %s, and recover brings it up to date', async (_, change) => {
    const setup = await withBackup()
    await change(setup.vault)
    const before = await snapshot(setup.stores)
    await failsWith(setup.stale.gc(), 'CATALOG_STALE', /recover/)
    for (const [column, objects] of (await snapshot(setup.stores)).entries()) expectSameObjects(objects, before[column])
    const { vault } = await recovered(setup, setup.stores, setup.backup)
    expect((await vault.gc()).ok).toBe(true)
    expect(await collect(vault.list())).toEqual(await collect(setup.vault.list()))
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })

  test('that is written to, even past the newer versions, loses neither line', async () => {
    const setup = await withBackup()
    await setup.vault.append('f', Buffer.from(', real'))
    await new Promise((resolve) => setTimeout(resolve, 5))
    for (let count = 0; count < 3; count++) await setup.stale.append('f', Buffer.from('!'))
    await failsWith(setup.stale.gc(), 'CATALOG_STALE')
    const { vault, report } = await recovered(setup, setup.stores, setup.backup)
    await vault.gc()
    expect([await text(vault, 'f'), await text(vault, report.conflicts[0])]).toEqual(['first!!!', 'first, real'])
  })
})

describe('replace', () => {
  async function filled() {
    const setup = await memoryVault()
    for (let index = 0; index < 4; index++) await setup.vault.put(`f${index}`, random.bytes(200_000))
    await setup.vault.remove('f0')
    await setup.vault.gc()
    return setup
  }

  const withoutMarker = async (store) => new Map([...(await store.contents())].filter(([name]) => name !== 'marker'))

  test.each([true, false])('gives a new store the same bytes, whether the old one is up (%s) or not', async (up) => {
    const { vault, folder, stores } = await filled()
    const next = new TestStore('next')
    const bystander = await opened(folder, { stores: [...stores, next] })
    const original = await withoutMarker(stores[1])
    await stores[1].flipRows([2])
    if (!up) stores[1].goOffline()
    expect((await vault.replace('store-1', next)).ok).toBe(true)
    expectSameObjects(await withoutMarker(next), original)
    expect((await bystander.audit({ full: true })).stores[1]).toEqual({ column: 1, location: 'next', status: 'ok' })
  })

  test('keeps rows that only the old store made whole', async () => {
    const { vault, stores } = await filled()
    stores[4].goOffline()
    stores[5].goOffline()
    expect(named(await vault.replace(0, new TestStore('next')))).toEqual([4, 5])
    expect((await vault.audit({ full: true })).files.flatMap(({ lost }) => lost)).toEqual([])
  })

  test('goes on from where it was interrupted', async () => {
    const { vault, stores } = await filled()
    const next = new TestStore('next')
    stores[1].goOffline()
    let writes = 0
    next.before = (method) => method === 'write' && ++writes > 7 && Promise.reject(new Error('unplugged'))
    expect((await vault.replace('store-1', next)).ok).toBe(false)
    const written = []
    const had = await next.contents()
    next.before = (method, name) => void (method === 'write' && written.push(name))
    expect((await vault.replace('store-1', next)).ok).toBe(true)
    expect(written.filter((name) => had.has(name))).toEqual([])
    expectSameObjects(await withoutMarker(next), await withoutMarker(stores[1]))
  })

  test('refuses an unknown store, and a place that another column has', async () => {
    const { vault, stores } = await filled()
    await failsWith(vault.replace('nowhere', new TestStore('next')), 'NOT_FOUND')
    await failsWith(vault.replace(0, stores[1]), 'ALREADY_EXISTS')
  })

  test('with its arguments the wrong way round is refused, not taken for one that was interrupted', async () => {
    const { vault, stores } = await filled()
    await failsWith(vault.replace('next', stores[1]), 'NOT_FOUND')
    expect(await vault.status()).toMatchObject({ ok: true, filesToRepair: 0 })
  })
})
