import { execFileSync, spawnSync } from 'node:child_process'
import { cpSync, lstatSync, readdirSync, readFileSync, readlinkSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import zlib from 'node:zlib'
import { expect, onTestFinished, test } from 'vitest'
import { SqliteDriver } from '../../src/catalog/sqlite.js'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, opened } from '../support/vault.js'
import { SecondReader } from './second-reader.js'

// A 2+1 vault with segments of 8 rows. It has a snapshot of "tree", another after "note" was changed, and one of a
// command's output, which is forgotten but not yet collected. "again" is a hard link to "noise", "holes" begins with a
// hole, and everything has one time.
const NOISE = Buffer.from(seeded('fixture snapshots').bytes(3000))
const FILES = {
  again: NOISE,
  'dir/text': Buffer.from('Over and over. '.repeat(20_000)),
  holes: Buffer.concat([Buffer.alloc(65_536), Buffer.from('end')]),
  noise: NOISE,
}
const NOTES = ['first', 'second']
const TIME_NS = -86_399_876_543_211n
const INFO = { host: 'fixture', paths: ['tree'], files: 7 }

function copyOfFixture() {
  const folder = join(scratch(), 'vault')
  cpSync(new URL('../fixtures/vault/v2-snapshots', import.meta.url), folder, { recursive: true })
  return { folder, keyFile: join(folder, 'key'), stores: ['0', '1', '2'].map((name) => join(folder, 'stores', name)) }
}

async function expectSnapshots(vault) {
  const snapshots = await vault.snapshots()
  expect(snapshots).toMatchObject(NOTES.map((note) => ({ ...INFO, tags: [note] })))
  expect(await vault.diff(snapshots[0].id, 'latest')).toEqual({ added: [], removed: [], changed: ['tree/note'] })
  for (const [index, { id }] of snapshots.entries()) {
    const out = scratch()
    expect(await vault.restore(id, out)).toMatchObject({ failures: [], files: 7 })
    const at = (name) => join(out, 'tree', name)
    const stat = (name) => lstatSync(at(name), { bigint: true })
    for (const [name, bytes] of Object.entries({ ...FILES, note: Buffer.from(NOTES[index]) })) {
      expectBytes(readFileSync(at(name)), bytes)
      expect(stat(name)).toMatchObject({ mode: 0o100640n, mtimeNs: TIME_NS })
    }
    expect(stat('dir')).toMatchObject({ mode: 0o40750n, mtimeNs: TIME_NS })
    expect(stat('again').ino).toBe(stat('noise').ino)
    expect(stat('pipe').isFIFO()).toBe(true)
    expect(readlinkSync(at('link'))).toBe('dir/text')
    expect(readdirSync(at('empty'))).toEqual([])
  }
}

const onUnix = test.skipIf(process.platform === 'win32')

onUnix('a vault with snapshots opens, passes every audit, is repaired and collected, and restores', async () => {
  const { folder, stores } = copyOfFixture()
  const vault = await opened(folder)
  await expectSnapshots(vault)
  for (const depth of [{ quick: true }, {}, { full: true }]) expect((await vault.audit(depth)).ok).toBe(true)
  for (const kind of ['segments', 'manifests']) rmSync(join(stores[0], kind), { recursive: true })
  expect(await vault.repair()).toMatchObject({ ok: true, repaired: [{ column: 0 }] })
  const { snapshotBytes } = await vault.status()
  expect(await vault.gc({ maxUnused: 0 })).toMatchObject({ ok: true })
  expect((await vault.status()).snapshotBytes).toBeLessThan(snapshotBytes)
  await expectSnapshots(vault)
})

onUnix('two of its stores are enough to recover from, and the forgotten snapshot stays forgotten', async () => {
  const { keyFile, stores } = copyOfFixture()
  const folder = join(scratch(), 'new')
  const report = await Vault.recover(folder, { keyFile, stores: stores.slice(1) })
  expect(report).toMatchObject({ snapshots: 2, incompleteSnapshots: [], unreadable: [], unexplained: { segments: 0 } })
  await expectSnapshots(await opened(folder))
})

// What follows is written from docs/formats.md, and uses nothing from src/ to read the snapshots.
function fieldsOf(bytes, header = '') {
  let offset = 0
  const take = (length) => {
    offset += length
    return bytes.subarray(offset - length, offset)
  }
  const number = () => {
    const [byte] = take(1)
    return byte < 128 ? byte : byte - 128 + 128 * number()
  }
  expect(take(header.length).toString()).toBe(header)
  const counted = () => take(number())
  const list = (item) => Array.from({ length: number() }, item)
  return { take, number, counted, list, text: () => counted().toString(), isDone: () => offset === bytes.length }
}

// Node has zstd only from 22.15 on.
const hasZstd = zlib.zstdDecompressSync || spawnSync('zstd', ['--version']).status === 0
const expand = zlib.zstdDecompressSync ?? ((input) => execFileSync('zstd', ['-dc'], { input }))
const tableIn = (pack) => pack.subarray(-4 - pack.readUInt32LE(pack.length - 4), -4)

function chunksIn(pack) {
  const [frames, table] = [fieldsOf(pack), fieldsOf(tableIn(pack), 'TSct\x01')]
  expect(table.number()).toBeLessThan(2)
  const found = table.list(() => {
    const stored = frames.take(table.number())
    const chunks = table.list(() => [table.take(16).toString('hex'), table.number()])
    const isPlain = stored.length === chunks.reduce((sum, [, size]) => sum + size, 0)
    const frame = fieldsOf(isPlain ? stored : expand(stored))
    return chunks.map(([id, size]) => [id, frame.take(size)])
  })
  return found.flat()
}

function nodeIn({ take, number, text, list }, chunks) {
  const time = () => {
    const seconds = BigInt(number())
    return (seconds % 2n === 0n ? seconds / 2n : -(seconds + 1n) / 2n) * 10n ** 9n + BigInt(number())
  }
  const piece = (size) => (size % 2 === 1 ? Buffer.alloc((size - 1) / 2) : chunks.get(take(16).toString('hex')))
  const node = {
    name: text(),
    kind: number(),
    mode: number(),
    owner: [number(), number()],
    modified: time(),
    changed: time(),
    inode: number(),
    disk: number() === 1 ? number() : undefined,
    device: number(),
    target: text(),
    attributes: list(() => [text(), text()]),
    bytes: Buffer.concat(list(() => piece(number()))),
  }
  const children = []
  if ([1, 2].includes(node.kind) && node.bytes.length > 0) {
    for (const listing = fieldsOf(node.bytes, 'TSls\x01'); !listing.isDone(); ) children.push(nodeIn(listing, chunks))
  }
  return { ...node, children }
}

function hiddenFiles(reader, prefix) {
  return reader.versions().filter(({ name }) => name.toString('latin1').startsWith(`\xff${prefix}`))
}

test.skipIf(!hasZstd)('a second reader, written from the page on formats alone, reads both', () => {
  const { keyFile, stores } = copyOfFixture()
  const reader = new SecondReader(keyFile, stores)
  const chunks = new Map(hiddenFiles(reader, 'chunks/').flatMap(({ bytes }) => chunksIn(bytes)))
  const records = hiddenFiles(reader, 'snapshot/').sort((a, b) => a.stamp - b.stamp)
  expect(records).toHaveLength(NOTES.length)
  for (const [index, { bytes, stamp }] of records.entries()) {
    const { number, text, list, counted, isDone } = fieldsOf(bytes, 'TSsn\x01')
    expect(number()).toBeLessThanOrEqual(stamp)
    const head = { host: text(), paths: list(text), sources: list(text), tags: list(text), files: number() }
    expect(head).toEqual({ ...INFO, sources: ['/tmp/fixture/tree'], tags: [NOTES[index]] })
    expect(number()).toBe(Buffer.concat(Object.values(FILES)).length + NOTES[index].length)
    const top = nodeIn(fieldsOf(counted()), chunks)
    expect([top.kind, isDone()]).toEqual([2, true])
    const { children } = top.children[0]
    expect(children).toMatchObject([
      { name: 'again', kind: 0, mode: 0o640, modified: TIME_NS, disk: expect.any(Number) },
      { name: 'dir', kind: 1, mode: 0o750, changed: 0n, inode: 0, children: [{ name: 'text' }] },
      { name: 'empty', kind: 1, children: [] },
      { name: 'holes', disk: undefined },
      { name: 'link', kind: 3, target: 'dir/text' },
      { name: 'noise', inode: children[0].inode },
      { name: 'note', bytes: Buffer.from(NOTES[index]) },
      { name: 'pipe', kind: 4 },
    ])
    expectBytes(children[0].bytes, NOISE)
    expectBytes(children[1].children[0].bytes, FILES['dir/text'])
    expectBytes(children[3].bytes, FILES.holes)
  }
})

test("the catalog's cached copies are as the page says", async () => {
  const { folder, keyFile, stores } = copyOfFixture()
  const reader = new SecondReader(keyFile, stores)
  const driver = new SqliteDriver(join(folder, 'catalog.db'), false)
  onTestFinished(() => driver.close())
  const rows = await driver.transaction('read', (sql) => sql('SELECT name, owner, sealed FROM cached'))
  const expectCopy = (name, bytes) => {
    const copy = reader.unseal('TSca', name, Buffer.from(rows.find((row) => row.name === name).sealed))
    expectBytes(copy.take(bytes.length), bytes)
    copy.end()
  }
  const packs = new Map(hiddenFiles(reader, 'chunks/').map(({ file, bytes }) => [file, bytes]))
  for (const [file, pack] of packs) expectCopy(file, tableIn(pack))
  for (const { name, bytes } of hiddenFiles(reader, 'snapshot/')) expectCopy(name.toString().split('/')[1], bytes)
  const frames = rows.filter(({ name, owner }) => name !== owner)
  expect(frames.length).toBeGreaterThan(0)
  for (const { name, owner } of frames) {
    const [, offset, length] = name.split(' ').map(Number)
    expectCopy(name, packs.get(owner).subarray(offset, offset + length))
  }
})
