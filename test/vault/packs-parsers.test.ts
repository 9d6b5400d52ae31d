import { join } from 'node:path'
import { expect, test } from 'vitest'
import { hiddenName } from '../../src/catalog/names.js'
import { Reader, toHex, Writer } from '../../src/common/codec.js'
import { seal, unseal } from '../../src/common/crypto.js'
import { Vault } from '../../src/index.js'
import { readAttributes } from '../../src/vault/format/attributes.js'
import { Keys } from '../../src/vault/format/keys.js'
import { openManifest, sealManifest } from '../../src/vault/format/manifest.js'
import { encodeMarker, identify } from '../../src/vault/format/marker.js'
import { manifestName, parseManifestName } from '../../src/vault/format/object-names.js'
import { openContents, openPackManifest, packManifestStart, sealContents } from '../../src/vault/format/pack.js'
import { packRecords } from '../../src/vault/packs/pack-writer.js'
import { mutate } from '../stores/mutate.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { memoryVault, opened, TestStore } from '../support/vault.js'

const random = seeded('pack parsers')
const keys = new Keys(random.bytes(32))
const geometry = { dataColumns: 4, parityColumns: 2 }
const vault = { keys, geometry }
const hex = () => toHex(random.bytes(16))

const PACK_BYTES = 20_000
const id = { file: hex(), version: 0, stamp: 1_700_000_000_000, generation: 0 }
const name = manifestName(keys, id)
const layout = [{ write: hex(), rows: 2, bytes: PACK_BYTES, writeRows: 2, row: 0, slot: 0 }]
const entry = { name: 'é/a', version: 3, stamp: id.stamp, generation: 1, oldest: 2, start: 0, size: 300 }
const removal = { file: hex(), version: 2, stamp: id.stamp }
const contents = {
  entries: [
    { ...entry, mode: 0o644, modifiedMs: -1 },
    { ...entry, name: 'b', start: 300, size: PACK_BYTES - 300, modifiedMs: 0 },
    { ...entry, name: hiddenName('folder/é/'), size: 0, mode: 0o7777 },
  ],
  removals: [removal],
  waste: true,
}
const records = packRecords(vault, { id: id.file, stamp: id.stamp, layout }, contents, [])
const [{ manifest }] = records.revisions
const object = Buffer.concat([packManifestStart(manifest), records.contents.sealed])
const pack = openManifest(vault, id, manifest)

/** What came of many tries: 'accepted', an error's code, or the stack of one that has none. */
function outcomesOf(rounds, attempt) {
  const outcomes = new Set()
  for (let round = 0; round < rounds; round++) {
    try {
      attempt()
      outcomes.add('accepted')
    } catch (error) {
      outcomes.add(error.code ?? error.stack)
    }
  }
  return [...outcomes].sort()
}

/** Gives authentic records whose bodies are mutations of this one's. */
function behindSeal(sealed) {
  const format = { magic: Buffer.from(sealed).toString('latin1', 0, 4), version: sealed[4], label: 'record' }
  const reader = unseal(keys.records, format, name, sealed)
  const body = reader.fixed(reader.remaining)
  return () => seal(keys.records, format, name, mutate(body, random))
}

test("a pack's manifest that a store has changed in any way is refused, and so is its name", () => {
  expect(openPackManifest(vault, id, object).contents).toEqual(contents)
  const outcomes = outcomesOf(2000, () => {
    const bytes = random.int(100) === 0 ? object : mutate(object, random)
    openPackManifest(vault, id, bytes)
    expect(object.equals(bytes)).toBe(true)
  })
  expect(outcomes).toEqual(['MALFORMED', 'UNSUPPORTED_VERSION', 'accepted'])
  expect(() => openPackManifest(vault, { ...id, file: hex() }, object)).toThrow(/authentication/)
  for (let round = 0; round < 500; round++) {
    const changed = mutate(Buffer.from(name), random).toString('latin1')
    expect(parseManifestName(keys, changed)).toEqual(changed === name ? id : undefined)
  }
})

test('behind the seal, a fuzzed version 2 manifest is refused or is exactly what it would be written from', () => {
  const next = behindSeal(sealManifest(keys, { ...pack, mode: 0o600, modifiedMs: -1 }))
  const outcomes = outcomesOf(2000, () => {
    const bytes = next()
    expect(Buffer.compare(sealManifest(keys, openManifest(vault, id, bytes)), bytes)).toBe(0)
  })
  expect(outcomes).toEqual(['MALFORMED', 'UNSUPPORTED_VERSION', 'accepted'])
})

test('behind the seal, fuzzed contents are refused, or lie within their pack and are written the same again', () => {
  const next = behindSeal(records.contents.sealed)
  const outcomes = outcomesOf(3000, () => {
    const bytes = next()
    const read = openContents(keys, pack, bytes)
    expect(read.entries.filter(({ start, size }) => start + size > PACK_BYTES)).toEqual([])
    expect(Buffer.compare(sealContents(keys, id, read), bytes)).toBe(0)
  })
  expect(outcomes).toEqual(['MALFORMED', 'accepted'])
})

test('a time has only one encoding', () => {
  const read = (...bytes) => readAttributes(new Reader(Uint8Array.from(bytes), 'attributes')).modifiedMs
  expect([read(0, 0), read(0, 1, 0), read(0, 2, 1)]).toEqual([undefined, 0, -1])
  expect(() => read(0, 2, 0)).toThrow(/Not a valid/)
})

test('contents at each limit are read, and refused one past it', () => {
  const read = (entries, removals = []) =>
    openContents(keys, pack, sealContents(keys, id, { entries, removals, waste: false }))
  const limits = [
    (more) => read([entry], Array(4095 + more).fill(removal)),
    (more) => read(Array(4096 + more).fill(entry)),
    (more) => read([{ ...entry, name: 'n'.repeat(2112 + more) }]),
    (more) => read([{ ...entry, name: 'n'.repeat(1 - more) }]),
    (more) => read([{ ...entry, mode: 0o7777 + more }]),
    (more) => read([{ ...entry, oldest: entry.version + more }]),
    (more) => read([{ ...entry, oldest: 0, version: 1 - more }]),
    (more) => read([{ ...entry, start: 1, size: PACK_BYTES - 1 + more }]),
    (more) => read([], [{ ...removal, version: 1 - more }]),
  ]
  for (const within of limits) {
    within(0)
    expect(() => within(1), String(within)).toThrow(/Not a valid pack's contents/)
  }
})

test('a manifest of another shape or a later version is refused by name', () => {
  const otherShape = sealManifest(keys, { ...pack, coding: { dataColumns: 5, parityColumns: 2 } })
  expect(() => openManifest(vault, id, otherShape)).toThrow(/another shape.*Upgrade tallystick/)
  const later = new Writer({ magic: 'TSmf', version: 3 }).fixed(manifest.subarray(5)).finish()
  expect(() => openManifest(vault, id, later)).toThrow(/format version 3/)
})

test('a version 2 marker that is changed in any way is not taken for the vault', async () => {
  const marker = { ...geometry, segmentRows: 1024, keep: 1, format: 2, column: 5, placement: 300 }
  const right = encodeMarker(keys, marker)
  const store = new TestStore()
  for (let round = 0; round < 500; round++) {
    const bytes = round === 0 ? right : mutate(right, random)
    await store.write('marker', bytes)
    expect((await identify(keys, store)).marker).toEqual(Buffer.compare(bytes, right) === 0 ? marker : undefined)
  }
})

test.each([
  ["a pack's manifest", 100, 1_056_768],
  ["a file's manifest", 40_000, 8192],
])('%s past the limit is refused before it is held in memory', async (_, size, limit) => {
  const { vault, stores, keyFile } = await memoryVault({ data: 2, parity: 1 })
  await vault.put('file', random.bytes(size))
  const recoverWith = async (damaged, bytes) => {
    let largest = 0
    for (const store of damaged) await store.tamper('manifests/', (old) => Buffer.concat([old], bytes))
    for (const store of stores) {
      store.before = (method, name, _, length) => {
        if (method === 'read' && name.startsWith('manifests/')) largest = Math.max(largest, length)
      }
    }
    const folder = join(scratch(), 'new')
    const { files, unreadable } = await Vault.recover(folder, { keyFile, stores })
    return { folder, files, unreadable: unreadable.length, largest }
  }
  const withOneGoodCopy = await recoverWith(stores.slice(0, 2), limit + 1)
  expect(withOneGoodCopy).toMatchObject({ files: 1, unreadable: 0, largest: 8192 })
  expect(await (await opened(withOneGoodCopy.folder, { stores })).get('file')).toHaveLength(size)
  expect(await recoverWith(stores, limit + 1)).toMatchObject({ files: 0, unreadable: 1, largest: 8192 })
  expect(await recoverWith(stores, limit)).toMatchObject({ files: 0, unreadable: 1, largest: limit })
})
