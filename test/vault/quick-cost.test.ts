import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { eventually } from '../support/eventually.js'
import { callsTo, contextOf, damageIn, flip, putMany, putObjects, quickVault } from '../support/quick.js'
import { serveAsReleased } from '../support/released-server.js'
import { scratch } from '../support/scratch.js'
import { serve } from '../support/servers.js'
import { failsWith, named, opened, statuses, TestStore } from '../support/vault.js'

const MIRROR = { data: 1, parity: 1, segmentRows: 64 }

describe('through servers', () => {
  test('small files share one answer, and one bad file among them is traced in a few more', async () => {
    const made = await quickVault({ kind: 'served', ...MIRROR })
    const { vault, stores, servers } = made
    await putMany(vault, 63)
    const [, segment] = await putObjects(made, 'victim', 100)
    const report = await vault.audit()
    expect([report.ok, report.files.length]).toEqual([true, 64])
    expect(report.bytesMoved / 2).toBeLessThan(3 * 4096)
    await stores[1].tamper(segment, (bytes) => flip(bytes, 100))
    const traced = await vault.audit()
    expect(damageIn(traced)).toEqual({ victim: [1] })
    expect(traced.bytesMoved - report.bytesMoved).toBeLessThan(16 * 4096)
    expect(servers[0].log.filter(({ route }) => route === 'live-challenge')).toHaveLength(2)
  })

  test.each([{ quick: true }, { quick: true, rounds: 3 }, {}, { full: true }])(
    'the requests of a report are those in the logs (%o)',
    async (depth) => {
      const made = await quickVault({ kind: 'served', ...MIRROR })
      const { vault, stores, servers, row } = made
      await putMany(vault, 5)
      await putObjects(made, 'large', 100 * row)
      await putObjects(made, 'open', 10, { public: true })
      const logged = () => servers.flatMap(({ log }) => log).length
      for (const ok of [true, false]) {
        const before = logged()
        const report = await vault.audit(depth)
        expect(report.ok).toBe(ok)
        await eventually(() => expect(logged() - before).toBeGreaterThanOrEqual(report.requests))
        expect(logged() - before).toBe(report.requests)
        await stores[0].tamper('segments/', (bytes) => flip(bytes, 100))
      }
    },
  )

  test('a server that does not know live challenges is read as a bucket is', async () => {
    const stores = [new TestStore('old'), new TestStore('local')]
    const server = await serveAsReleased(stores[0])
    const { vault, row } = await quickVault({ ...MIRROR, locations: [server.location, stores[1]] })
    await putMany(vault, 3)
    await vault.put('large', new Uint8Array(100 * row))
    for (const depth of [{ quick: true }, {}]) expect((await vault.audit(depth)).ok).toBe(true)
    const refused = server.requests.filter(({ url }) => url.endsWith('/live-challenges'))
    expect([refused.length, server.requests.filter(({ url }) => url === '/v1/challenges').length]).toEqual([2, 1])
    await stores[0].tamper('segments/', (bytes) => (bytes.length < 5000 ? flip(bytes, 100) : bytes))
    expect(damageIn(await vault.audit({ quick: true }))).toEqual({ 'many/0': [0], 'many/1': [0], 'many/2': [0] })
  })
})

test('a quick audit of a bucket keeps within 1,100 requests and 3 MiB', async () => {
  const { vault, stores, row } = await quickVault({ kind: 'remote', ...MIRROR, segmentRows: 2 })
  await vault.put('large', new Uint8Array(4400 * row))
  const calls = callsTo(stores[0])
  const report = await vault.audit({ quick: true })
  expect(report.ok).toBe(true)
  expect(calls.length).toBeLessThanOrEqual(1100)
  expect(report.bytesMoved / 2).toBeLessThan(3 << 20)
})

test.each(['audit', 'repair'])('used-up tokens give way to live ones, until a full %s makes new ones', async (call) => {
  const made = await quickVault({ kind: 'served', ...MIRROR, segmentRows: 8 })
  const { vault, stores, servers, row } = made
  await vault.put('f', new Uint8Array(70 * row))
  const { catalog } = await contextOf({ ...made, stores: [] })
  const [revision] = (await catalog.states().next()).value.revisions
  const { id, rounds } = await catalog.tokens.read(revision)
  for (let spent = 0; spent < rounds - 1; spent++) await catalog.tokens.spend([revision])
  const routesOfAudit = async () => {
    servers[0].log.length = 0
    expect((await vault.audit()).ok).toBe(true)
    return servers[0].log.filter(({ object }) => object !== 'marker').map(({ route }) => route)
  }
  expect(await routesOfAudit()).toEqual(['challenge'])
  // New tokens would take the trailers of all nine segments.
  expect(await routesOfAudit()).toEqual(['live-challenge', 'read'])
  expect(await catalog.tokens.read(revision)).toMatchObject({ id, spent: rounds })
  expect((await vault[call]({ full: true })).ok).toBe(true)
  expect(await routesOfAudit()).toEqual(['challenge'])
  await stores[1].tamper('segments/', (bytes) => flip(bytes, 100))
  expect(named(await vault.audit())).toEqual([1])
})

describe('the cost of an audit', () => {
  test('is told before the reading, for the remote stores that must be read, and is about right', async () => {
    const [bucket, local, behind] = ['test://bucket', 'local', 'old'].map((name) => new TestStore(name))
    const old = await serveAsReleased(behind)
    const current = await serve({ store: new TestStore('current') })
    const locations = [bucket, local, old.location, current.location]
    const { vault, row } = await quickVault({ data: 1, parity: 3, segmentRows: 1024, locations })
    await vault.put('f', new Uint8Array(60 * row))
    const estimates = []
    const onEstimate = (estimate) => estimates.push({ ...estimate, read: bucket.bytesRead })
    await vault.audit({ onEstimate })
    await vault.audit({ quick: true, rounds: 2, onEstimate })
    expect(estimates).toEqual([])

    bucket.bytesRead = 0
    await vault.audit({ rounds: 70, onEstimate })
    expect(estimates).toMatchObject([{ stores: ['test://bucket', old.url] }])
    expect(estimates[0].read).toBeLessThan(4096)
    expect(estimates[0].bytes / bucket.bytesRead).toBeCloseTo(1, 1)

    const stop = new AbortController()
    bucket.bytesRead = 0
    await failsWith(vault.audit({ rounds: 70, signal: stop.signal, onEstimate: () => stop.abort() }), 'ABORTED')
    expect(bucket.bytesRead).toBeLessThan(4096)
  })

  test.each([
    ['remote', {}, 1],
    ['remote', { quick: true }, 0],
    ['read', {}, 0],
    ['served', {}, 0],
    ['served', { full: true }, 1],
  ])('is told by a watch of %s stores with %o so many times: %i', async (kind, depth, times) => {
    const { vault, stores, row } = await quickVault({ kind, ...MIRROR, segmentRows: 1024, keep: 9 })
    await vault.put('f', new Uint8Array(490 * row))
    for (let version = 1; version < 9; version++) await vault.append('f', Uint8Array.of(version))
    const read = []
    stores[0].bytesRead = 0
    await vault.watch({ ...depth, once: true, onEstimate: () => read.push(stores[0].bytesRead < 4096) })
    expect(read).toEqual(Array(times).fill(true))
  })
})

test('the version 1 vault takes quick audits, which find damage to it', async () => {
  const folder = join(scratch(), 'vault')
  cpSync(new URL('../fixtures/vault/v1', import.meta.url), folder, { recursive: true })
  const vault = await opened(folder)
  expect(await vault.audit({ quick: true })).toMatchObject({ ok: true, detectionProbability: 1 })
  rmSync(join(folder, 'stores', '0', 'segments'), { recursive: true })
  rmSync(join(folder, 'stores', '2', 'pages'), { recursive: true })
  const report = await vault.audit({ quick: true })
  expect([statuses(report), damageIn(report)]).toEqual([['missing', 'ok', 'missing'], { note: [0], paged: [0, 2] }])
  expect(await vault.watch({ quick: true, repair: true, once: true })).toEqual({ ok: true })
  expect((await vault.audit({ full: true })).ok).toBe(true)
})
