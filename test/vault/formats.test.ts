import { cpSync, readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, expectSameObjects, opened } from '../support/vault.js'
import { SecondReader } from './second-reader.js'

// A 2+1 vault with segments of 2 rows, which keeps 2 versions and has had a store replaced. It holds "note" in two
// versions, "empty", the record of "removed", and "paged", whose extents fill pages.
const NOTE = Buffer.from(seeded('vault fixture').bytes(20_000))
const EDITED = Buffer.concat([NOTE.subarray(0, 9000), Buffer.from('inserted'), NOTE.subarray(9000)])
const PAGED = Buffer.from('0123456789012345678901')
const STORES = ['0', 'new', '2']

function copyOfFixture() {
  const folder = join(scratch(), 'vault')
  cpSync(new URL('../fixtures/vault/v1', import.meta.url), folder, { recursive: true })
  return folder
}

async function expectContents(vault) {
  expect((await collect(vault.list())).map(({ name }) => name)).toEqual(['empty', 'note', 'paged'])
  expectBytes(await vault.get('note', { version: 1 }), NOTE)
  expectBytes(await vault.get('note'), EDITED)
  expectBytes(await vault.get('paged'), PAGED)
}

test('a version 1 vault opens, passes audits with its own tokens, and takes changes', async () => {
  const folder = copyOfFixture()
  const vault = await opened(folder)
  await expectContents(vault)
  expect(await vault.audit()).toMatchObject({ ok: true })
  expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
  rmSync(join(folder, 'stores', '0', 'segments'), { recursive: true })
  await expectContents(vault)
  expect((await vault.repair()).ok).toBe(true)
  await vault.append('note', Uint8Array.of(1))
  expect((await vault.gc()).ok).toBe(true)
  expect((await vault.audit()).ok).toBe(true)
})

test('version 1 stores are enough to recover from', async () => {
  const old = copyOfFixture()
  const folder = join(scratch(), 'new')
  await Vault.recover(folder, {
    keyFile: join(old, 'key'),
    stores: STORES.slice(1).map((name) => join(old, 'stores', name)),
  })
  await expectContents(await opened(folder))
})

test('a second reader, written from the page on formats alone, restores the files', () => {
  const folder = copyOfFixture()
  const stores = STORES.slice(0, 2).map((name) => join(folder, 'stores', name))
  const newest = new Map(new SecondReader(join(folder, 'key'), stores).versions().map((each) => [`${each.name}`, each]))
  expect([...newest.keys()]).toEqual(['empty', 'note', 'paged'])
  expectBytes(newest.get('note').bytes, EDITED)
  expectBytes(newest.get('paged').bytes, PAGED)
})

function manifestsIn(folder) {
  const paths = readdirSync(join(folder, 'stores'), { recursive: true }).filter((path) => /manifests.*-/.test(path))
  return new Map(paths.map((path) => [path, readFileSync(join(folder, 'stores', path))]))
}

test('a version 1 vault stays so until it is upgraded, keeps its manifests then, and gc packs its small files', async () => {
  const folder = copyOfFixture()
  const vault = await opened(folder)
  const before = manifestsIn(folder)
  expect(await vault.setFolder('folder', { mode: 0o700 })).toBe(false)
  expect(await vault.status()).toMatchObject({ format: 1 })
  expect(await vault.upgrade()).toEqual({ from: 1, to: 2 })
  expect(await vault.upgrade()).toEqual({ from: 2, to: 2 })
  expect(await vault.audit({ full: true })).toMatchObject({ ok: true })

  const stores = STORES.map((name) => join(folder, 'stores', name))
  const second = join(scratch(), 'new')
  expect(await Vault.recover(second, { keyFile: join(folder, 'key'), stores })).toMatchObject({ ok: true, files: 3 })
  const recovered = await opened(second)
  expect(await recovered.status()).toMatchObject({ format: 2 })
  expect(await recovered.audit({ full: true })).toMatchObject({ ok: true })
  expectSameObjects(manifestsIn(folder), before)

  const versions = await recovered.versions('paged')
  expect(await recovered.gc()).toMatchObject({ ok: true })
  await expectContents(recovered)
  expect(await recovered.versions('paged')).toEqual(versions)
  expect(await recovered.audit({ full: true })).toMatchObject({ ok: true })
  const found = new SecondReader(join(folder, 'key'), stores).records().filter(({ name }) => name.length > 0)
  const packed = found.filter(({ source }) => source === 'entry')
  const namesOf = (records) => [...new Set(records.map(({ name }) => `${name}`))].sort()
  expect(namesOf(packed)).toEqual(['empty', 'paged'])
  expect(namesOf(found.filter((record) => !packed.includes(record)))).toEqual(['note'])
})
