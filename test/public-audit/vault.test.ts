import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Vault, verifyTickets } from '../../src/index.js'
import { openNotice } from '../../src/tickets/notice.js'
import { decodeTicket } from '../../src/tickets/ticket.js'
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
  statuses,
  TestStore,
} from '../support/vault.js'
import { flipped } from './support.js'

/** A 2+1 vault whose public file "f" has 30 rows: segments of 12, 12 and 6, so groups of 8, 4, 8, 4 and 6. */
async function publicVault(options = {}) {
  const made = await memoryVault({ data: 2, parity: 1, segmentRows: 12, ...options })
  const data = seeded('public').bytes(30 * made.row - 5)
  await made.vault.put('f', data, { public: true })
  const check = (...tickets) => verifyTickets(tickets, { stores: made.stores })
  return { ...made, data, check, ticket: await made.vault.ticket('f') }
}

const only = (suffix, change) => (bytes, name) => (name.endsWith(suffix) ? change(bytes) : bytes)

test('a ticket passes, and each kind of damage names its store and is then repaired', async () => {
  const { vault, stores, ticket, check } = await publicVault()
  expect(await check(ticket)).toMatchObject({ ok: true, detectionProbability: 1, files: [{ version: 1, stale: null }] })
  const original = await snapshot(stores)
  const other = (name) => original[0].get(name)
  const damages = [
    ['corrupt', 'segments/', only('-2', (bytes) => flipped(bytes, 6 * 4096 - 1))],
    ['corrupt', 'segments/', only('-1', (bytes) => bytes.subarray(0, -1))],
    ['missing', 'segments/', only('-0', () => undefined)],
    ['missing', 'tags/', only('-1', () => undefined)],
    ['corrupt', 'tags/', only('-0', (bytes) => flipped(bytes, -48, 0x20))],
    ['corrupt', 'tags/', only('-2', (bytes) => bytes.subarray(0, 20))],
    ['missing', 'public-key', () => undefined],
    ['corrupt', 'public-key', (bytes) => flipped(bytes, 1000)],
    ['missing', 'public-key', (_, name) => other(name)],
    ['corrupt', '', (bytes, name) => (/^(segments|tags)\//.test(name) ? other(name) : bytes)],
  ]
  for (const [index, [status, prefix, change]] of damages.entries()) {
    const column = 1 + (index % 2)
    await stores[column].tamper(prefix, change)
    expect(statuses(await check(ticket))).toEqual(['ok', 'ok', 'ok'].with(column, status))
    expect(named(await vault.audit({ full: true }))).toEqual([column])
    expect((await vault.repair()).ok).toBe(true)
    expectSameObjects(await stores[column].contents(), original[column])
  }
})

test('tickets of several owners are verified together, and all the faulty stores are named', async () => {
  const [first, second] = [await publicVault(), await publicVault({ data: 1 })]
  const renamed = second.stores.map((_, column) => new TestStore(`other-${column}`))
  for (const [column, store] of renamed.entries()) await store.restore(await second.stores[column].contents())
  await first.vault.put('empty', [], { public: true })
  await first.stores[0].flipRows([29], 12)
  first.stores[2].goOffline()
  await renamed[1].flipRows([0], 12)
  const tickets = [first.ticket, second.ticket.replaceAll('"store-', '"other-'), await first.vault.ticket('empty')]
  const report = await verifyTickets(tickets, { stores: [...first.stores, ...renamed] })
  expect(report.files.map(statuses)).toEqual([
    ['corrupt', 'ok', 'unreachable'],
    ['ok', 'corrupt'],
    ['ok', 'ok', 'unreachable'],
  ])
  expect(statuses(report)).toEqual(['corrupt', 'ok', 'unreachable', 'ok', 'corrupt'])
})

test('a sample reads only its groups and states its odds, and a hung store is unreachable', async () => {
  const { stores, ticket } = await publicVault()
  stores[0].bytesRead = 0
  const report = await verifyTickets([ticket], { stores, samples: 1 })
  expect(report).toMatchObject({ ok: true, detectionProbability: expect.closeTo(1 / 5, 10) })
  expect(stores[0].bytesRead).toBeLessThan(100_000)
  for (const store of stores) store.hang()
  expect(statuses(await verifyTickets([ticket, ticket], { stores, timeoutMs: 20 }))).toEqual(
    new Array(3).fill('unreachable'),
  )
  await failsWith(verifyTickets([ticket], { stores, signal: AbortSignal.timeout(20) }), 'ABORTED')
})

test('edits and gc keep every retained version auditable, and an edit writes little', async () => {
  const { vault, stores, row, check, ticket } = await publicVault({ keep: 3 })
  stores[0].bytesWritten = 0
  await vault.update('f', 9 * row, Uint8Array.of(1))
  expect(stores[0].bytesWritten).toBeLessThan(4096 + 600)
  await vault.insert('f', 3, new Uint8Array(row))
  expect(await check(ticket)).toMatchObject({ ok: true, files: [{ version: 1, newestVersion: 3 }] })
  await vault.cut('f', 11 * row, 10 * row)
  await vault.append('f', new Uint8Array(5))
  await vault.zero('f', 0, 2)
  const retained = () => Promise.all([4, 5, 6].map((version) => vault.ticket('f', { version })))
  expect((await check(...(await retained()))).ok).toBe(true)
  expect((await vault.gc()).filesCompacted).toBe(1)
  expect((await check(...(await retained()))).ok).toBe(true)
  expect((await vault.audit({ full: true })).ok).toBe(true)
  const names = async (folder) =>
    [...(await stores[0].contents(folder)).keys()].map((name) => name.slice(folder.length)).sort()
  expect(await names('tags/')).toEqual(await names('segments/'))
})

test('a degraded write, replace and recover all end with the right tags', async () => {
  const { vault, stores, data, keyFile } = await publicVault({ parity: 2 })
  stores[1].goOffline()
  await vault.put('g', data, { public: true })
  stores[1].comeBack()
  expect(statuses(await verifyTickets([await vault.ticket('g')], { stores }))).toEqual(['ok', 'missing', 'ok', 'ok'])
  await vault.repair()

  const before = await stores[3].contents('tags/')
  stores[3].goOffline()
  const now = stores.with(3, new TestStore('new'))
  expect((await vault.replace(3, now[3])).ok).toBe(true)
  expectSameObjects(await now[3].contents('tags/'), before)
  const ticket = await vault.ticket('g')

  const folder = join(scratch(), 'recovered')
  await Vault.recover(folder, { keyFile, stores: now.toReversed() })
  const recovered = await opened(folder, { stores: now })
  expect(await recovered.ticket('g')).toBe(ticket)
  await recovered.append('f', Uint8Array.of(1))
  expect((await verifyTickets([ticket, await recovered.ticket('f')], { stores: now })).ok).toBe(true)
  expect((await recovered.audit({ full: true })).ok).toBe(true)
  expectBytes(await recovered.get('g'), data)
})

test('no tag is ever made for blocks that could not be restored', async () => {
  const { vault, stores } = await publicVault()
  const before = await stores[2].contents('tags/')
  for (const store of stores.slice(0, 2)) await store.flipRows([1], 12)
  await stores[2].tamper('tags/', () => undefined)
  expect((await vault.repair()).ok).toBe(false)
  expectSameObjects(await stores[2].contents('tags/'), new Map([...before].filter(([name]) => !name.endsWith('-0'))))
})

test('a private file has no tags, no notice and no ticket', async () => {
  const { vault, stores } = await memoryVault()
  await vault.put('f', Uint8Array.of(1))
  await failsWith(vault.ticket('f'), 'NOT_PUBLIC', /put --public/)
  await failsWith(vault.ticket('g'), 'NOT_FOUND')
  const objects = await stores[0].contents()
  expect([...objects.keys()].map((name) => name.split('/')[0]).sort()).toEqual(['manifests', 'marker', 'segments'])
  expect([...objects.values()].some((bytes) => bytes.includes('TPNO'))).toBe(false)
})

describe('a stale ticket', () => {
  const again = (vault, options) => vault.put('f', Uint8Array.of(1), options)
  test.each([
    ['an edit', 'replaced', (vault) => vault.update('f', 0, Uint8Array.of(1))],
    ['a private overwrite', 'replaced', (vault) => again(vault, { overwrite: true })],
    ['a removal', 'removed', (vault) => vault.remove('f')],
    [
      'a removal, gc and a private file of the same name',
      'replaced',
      (vault) =>
        vault
          .remove('f')
          .then(() => vault.gc())
          .then(() => again(vault)),
    ],
  ])('accuses no store after %s, before gc or after', async (_, reason, change) => {
    const { vault, ticket, check } = await publicVault()
    await change(vault)
    for (const step of [() => {}, () => vault.gc()]) {
      await step()
      const report = await check(ticket)
      expect(report).toMatchObject({ ok: false, stores: [], files: [{ stale: { reason }, stores: [] }] })
      const { publicKey, statement } = await decodeTicket(ticket, 'It')
      const evidence = openNotice(publicKey.signer, Buffer.from(report.files[0].stale.evidence, 'base64'))
      expect(evidence.file).toBe(statement.file)
      expect(evidence.oldest).toBeGreaterThan(1)
    }
  })

  test('says so when its version was compacted, even one that is not the newest', async () => {
    const { vault, row, check } = await publicVault({ keep: 2 })
    await vault.cut('f', row, row)
    await vault.put('f', Uint8Array.of(1), { overwrite: true })
    const ticket = await vault.ticket('f', { version: 2 })
    expect((await check(ticket)).ok).toBe(true)
    await vault.gc()
    const report = await check(ticket, await vault.ticket('f', { version: 2 }))
    expect(report.files).toMatchObject([{ stale: { reason: 'compacted' }, newestVersion: 3 }, { ok: true }])
  })

  test('needs the notice from only one store', async () => {
    const { vault, stores, ticket, check } = await publicVault()
    await vault.remove('f')
    await vault.gc()
    stores[0].goOffline()
    await stores[1].tamper('manifests/', () => undefined)
    expect((await check(ticket)).files[0].stale.reason).toBe('removed')
  })

  test('cannot be claimed by a store that lost data', async () => {
    const { vault, stores, ticket, check } = await publicVault({ keep: 2 })
    const [[name]] = await stores[1].contents('manifests/')
    const newManifest = async (change) => {
      const known = await stores[1].contents('manifests/')
      await change()
      return [...(await stores[1].contents('manifests/'))].find(([each]) => !known.has(each))[1]
    }
    await vault.put('other', [], { public: true })
    const otherFile = await newManifest(() => vault.remove('other'))
    const retaining = await newManifest(() => vault.append('f', Uint8Array.of(1)))
    // After the header and the file's id: version 2, six bytes of stamp, the generation, and the oldest version.
    const forged = Buffer.from(retaining).fill(2, 29, 30)
    expect(retaining[29]).toBe(1)
    await stores[1].tamper('segments/', () => undefined)
    for (const notice of [otherFile, retaining, forged]) {
      await stores[1].write(name.replace(/-1-\d+-/, '-9-9999999999999-'), notice)
      expect(await check(ticket)).toMatchObject({ stores: [{}, { status: 'missing' }, {}], files: [{ stale: null }] })
    }
  })
})
