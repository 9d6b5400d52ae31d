import { createHmac } from 'node:crypto'
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { SqliteDriver } from '../../src/catalog/sqlite.js'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, opened } from '../support/vault.js'
import { derive, SecondReader } from './second-reader.js'

const bytesOf = (name, length) => seeded(`fixture 2 ${name}`).bytes(length)

// A 2+1 vault with segments of 2 rows, which keeps 2 versions. "old" was put before the upgrade. Then "removed" was
// removed, and gc moved "moved" out of the pack that the two shared. "dropped" is removed too, but is still in its pack.
const VERSIONS = [
  { name: 'dir/across', version: 1, bytes: bytesOf('dir/across', 2000), mode: 0o640, modifiedMs: -86_400_000 },
  { name: 'empty', version: 1, bytes: new Uint8Array() },
  { name: 'grown', version: 1, bytes: bytesOf('grown', 100) },
  {
    name: 'grown',
    version: 2,
    bytes: Buffer.concat([bytesOf('grown', 100), bytesOf('more', 5000)]),
    source: 'manifest 2',
  },
  { name: 'moved', version: 1, bytes: bytesOf('moved', 200), generation: 1 },
  { name: 'note', version: 1, bytes: bytesOf('note', 4000) },
  { name: 'note', version: 2, bytes: bytesOf('note', 4000).subarray(10) },
  { name: 'old', version: 1, bytes: bytesOf('old', 5000), mode: 0o600, modifiedMs: 1_000_000, source: 'manifest 1' },
]
const FOLDER = { name: 'dir/', mode: 0o2750, modifiedMs: 1_500_000_000_000 }

function copyOfFixture() {
  const folder = join(scratch(), 'vault')
  cpSync(new URL('../fixtures/vault/v2', import.meta.url), folder, { recursive: true })
  return { folder, keyFile: join(folder, 'key'), stores: ['0', '1', '2'].map((name) => join(folder, 'stores', name)) }
}

const factsOf = ({ name, version, mode, modifiedMs }) => ({ name, version, mode, modifiedMs })

async function expectContents(vault) {
  const versions = []
  for await (const { name } of vault.list()) versions.push(...(await vault.versions(name)))
  expect(versions.map(factsOf)).toEqual(VERSIONS.map(factsOf))
  for (const { name, version, bytes } of VERSIONS) expectBytes(await vault.get(name, { version }), bytes)
  expect(await collect(vault.folders())).toEqual([FOLDER])
}

test('a format 2 vault opens, passes every audit, is repaired, and takes changes', async () => {
  const { folder, stores } = copyOfFixture()
  const vault = await opened(folder)
  await expectContents(vault)
  for (const depth of [{ quick: true }, {}, { full: true }]) expect((await vault.audit(depth)).ok).toBe(true)
  for (const kind of ['segments', 'manifests']) rmSync(join(stores[0], kind), { recursive: true })
  expect(await vault.repair()).toMatchObject({ ok: true, repaired: [{ column: 0 }] })
  expect(await vault.gc()).toMatchObject({ ok: true })
  await expectContents(vault)
  expect(await vault.put('removed', Uint8Array.of(1))).toMatchObject({ version: 3 })
})

test('format 2 stores are enough to recover from, and removed files stay removed', async () => {
  const { keyFile, stores } = copyOfFixture()
  const folder = join(scratch(), 'new')
  const report = await Vault.recover(folder, { keyFile, stores: stores.slice(1) })
  expect(report).toMatchObject({ files: 6, conflicts: [], unreadable: [], unexplained: { segments: 0 } })
  const vault = await opened(folder)
  await expectContents(vault)
  await vault.replace(0, stores[0])
  expect((await vault.audit({ full: true })).ok).toBe(true)
})

test('a second reader, written from the page on formats alone, restores every version and folder', () => {
  const { keyFile, stores } = copyOfFixture()
  const reader = new SecondReader(keyFile, stores)
  expect(reader.format).toBe(2)
  const found = reader.versions().map((each) => ({ ...each, name: each.name.toString('latin1') }))
  expect(found.pop()).toMatchObject({ ...FOLDER, name: '\xfffolder/dir/', size: 0 })
  expect(found.map(factsOf)).toEqual(VERSIONS.map(factsOf))
  for (const [index, { bytes, source = 'entry', generation = 0 }] of VERSIONS.entries()) {
    expect(found[index]).toMatchObject({ source, generation })
    expectBytes(found[index].bytes, bytes)
  }
  const removals = reader.records().filter(({ source }) => source === 'removal')
  const ids = ['removed', 'dropped'].map((name) => reader.tag('file id', name))
  expect(removals.map(({ file }) => file).sort()).toEqual(ids.sort())
})

test("the catalog's entries and its view are as the page says", async () => {
  const { folder, keyFile, stores } = copyOfFixture()
  const reader = new SecondReader(keyFile, stores)
  const driver = new SqliteDriver(join(folder, 'catalog.db'), false)
  onTestFinished(() => driver.close())
  const query = (text) => driver.transaction('read', (sql) => sql(text))
  const macOf = ({ pack, version, stamp, generation, oldest, start, size, mode, modifiedMs, name }) => {
    const fields = [pack, version, stamp, generation, oldest, start, size, mode, modifiedMs, ''].join(' ')
    return createHmac('sha256', derive(reader.key, 'entries')).update(fields).update(name).digest('hex').slice(0, 24)
  }
  const entries = reader.versions().filter(({ source }) => source === 'entry')
  const rows = await query('SELECT mac FROM entries ORDER BY name, version')
  expect(rows.map(({ mac }) => Buffer.from(mac).toString('hex'))).toEqual(entries.map(macOf))
  await expect(query('SELECT * FROM files')).rejects.toThrow(/format version 2, and this release reads version 1/)
})
