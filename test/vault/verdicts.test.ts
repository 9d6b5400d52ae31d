import { setMaxListeners } from 'node:events'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, onTestFinished, test } from 'vitest'
import { verifyTickets } from '../../src/index.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { watch } from '../../src/vault/watch.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, memoryVault, named, opened, statuses, TestStore } from '../support/vault.js'

const random = seeded('verdicts')
const DAY_MS = 86_400_000

async function filled(rows = 20, options = {}) {
  const setup = await memoryVault(options)
  const data = random.bytes(rows * setup.row)
  await setup.vault.put('f', data)
  return { ...setup, data }
}

/** Starts a watcher, which is stopped when the test ends. */
async function watching({ folder, stores }, options) {
  const context = await openContext(folder, { stores })
  const stop = new AbortController()
  setMaxListeners(0, stop.signal)
  const [audits, repairs] = [[], []]
  const done = watch(
    context,
    {
      everyMs: DAY_MS,
      once: true,
      signal: stop.signal,
      onAudit: (report) => audits.push(report),
      onRepair: (report) => repairs.push(report),
      onError: (error) => expect.fail(error),
      ...options,
    },
    stop.signal,
    async (report) => report,
  )
  onTestFinished(async () => {
    stop.abort()
    await done.finally(() => closeContext(context))
  })
  return { audits, repairs, done }
}

async function watchOnce(setup, options = {}) {
  const watcher = await watching(setup, options)
  await watcher.done
  return watcher
}

describe('damage that a call has worked around', () => {
  // So many rows that a sample seldom holds the bad one, and cannot show that it is healed.
  const large = () => filled(3000, { data: 1, parity: 2, segmentRows: 256 })

  test.each([
    ['get', (vault) => vault.get('f')],
    ['a stream that is given up', (vault) => vault.stream('f').take(1).toArray()],
    ['an edit', (vault) => vault.update('f', 5, Uint8Array.of(1))],
  ])('stays in status and audits after %s, until a watcher heals it although the file is not due', async (_, use) => {
    const setup = await large()
    const { vault, stores } = setup
    await vault.audit()
    await stores[0].flipRows([0], 256)
    await use(vault)
    for (let round = 0; round < 2; round++) {
      expect(statuses(await vault.status())).toEqual(['corrupt', 'ok', 'ok'])
      expect(await vault.audit()).toMatchObject({ ok: false, files: [{ ok: false, faults: [{ column: 0 }] }] })
    }
    expect(await watchOnce(setup, { repair: true })).toMatchObject({ audits: [], repairs: [{ ok: true }] })
    expect([(await vault.status()).ok, (await vault.audit({ full: true })).ok]).toEqual([true, true])
  })

  test('is recorded when the read fails too', async () => {
    const { vault, stores } = await filled()
    for (const column of [0, 1, 2]) await stores[column].flipRows([4])
    await failsWith(vault.get('f'), 'DATA_LOST')
    expect(named(await vault.status())).toEqual([0, 1, 2])
  })

  test('leads an audit of a small file to read it all, and to report whatever else that shows', async () => {
    const { vault, stores } = await filled()
    await stores[0].flipRows([4])
    await vault.get('f')
    await stores[0].flipRows([4])
    await stores[1].tamper('manifests/', (bytes) => bytes.fill(7, 30, 40))
    expect([named(await vault.audit()), named(await vault.status())]).toEqual([[1], [1]])
  })

  test('does not include what gc took because the catalog is an old copy', async () => {
    const { vault, folder, stores } = await filled()
    await vault.close()
    const backup = join(scratch(), 'backup')
    cpSync(folder, backup, { recursive: true })
    const [current, stale] = [await opened(folder, { stores }), await opened(backup, { stores })]
    await current.put('f', Uint8Array.of(1), { overwrite: true })
    await current.gc()
    for (const store of stores.slice(3)) store.goOffline()
    await failsWith(stale.get('f'), 'TOO_FEW_STORES')
    for (const store of stores) store.comeBack()
    expect(named(await stale.status())).toEqual([])
  })

  test('does not include a store that was merely down', async () => {
    const { vault, stores } = await filled()
    stores[0].goOffline()
    await vault.get('f')
    stores[0].comeBack()
    expect((await vault.status()).ok).toBe(true)
  })
})

describe('watch', () => {
  async function many() {
    const setup = await memoryVault()
    for (let index = 0; index < 20; index++) await setup.vault.put(`f${index}`, Uint8Array.of(index))
    return setup
  }
  const countFiles = ({ audits }) => audits.flatMap(({ files }) => files).length

  test('keeps a file due until every store has answered, and takes it once in a pass', async () => {
    const setup = await many()
    await setup.stores[3].tamper('segments/', () => undefined)
    setup.stores[3].goOffline()
    for (let pass = 0; pass < 2; pass++) expect(countFiles(await watchOnce(setup))).toBe(20)
    expect((await setup.vault.status()).filesNeverAudited).toBe(20)
    setup.stores[3].comeBack()
    expect((await watchOnce(setup)).audits.map(named)).toEqual([[3], [3], [3]])
    expect(countFiles(await watchOnce(setup))).toBe(0)
  })

  test('leaves the other stores alone while one is down, and goes on when it is back', async () => {
    const setup = await many()
    setup.stores[3].goOffline()
    const watcher = await watching(setup, { once: false, everyMs: 8000 })
    await eventually(() => expect(countFiles(watcher)).toBe(20))
    await sleep(1000)
    expect(countFiles(watcher)).toBe(20)
    setup.stores[3].comeBack()
    await eventually(async () => expect((await setup.vault.status()).filesNeverAudited).toBe(0))
  })

  test('comes to a new file even when the others fall due faster than it audits them', async () => {
    const setup = await many()
    const watcher = await watching(setup, { once: false, everyMs: 1 })
    await eventually(() => expect(countFiles(watcher)).toBeGreaterThan(20))
    await setup.vault.put('new', Uint8Array.of(1))
    await eventually(async () => expect((await setup.vault.status()).filesNeverAudited).toBe(0))
  })

  test('does not try again and again to repair what cannot be repaired', async () => {
    const setup = await filled()
    await setup.stores[3].flipRows([1])
    setup.stores[3].fillUp()
    expect((await watchOnce(setup, { repair: true })).repairs).toMatchObject([{ ok: false }])
  })
})

describe('repair', () => {
  test.each([
    ['a segment', (store) => store.flipRows([1])],
    ['a manifest', (store) => store.tamper('manifests/', () => undefined)],
    ['its marker', (store) => store.tamper('marker', (bytes) => bytes.fill(0, 30))],
  ])('does not believe a store that acknowledges %s and discards it', async (_, damage) => {
    const { vault, stores } = await filled()
    await damage(stores[2])
    stores[2].write = async () => {}
    const report = await vault.repair()
    expect(report).toMatchObject({ ok: false, repaired: [] })
    expect([named(report), named(await vault.status())]).toEqual([[2], [2]])
  })

  test('moves the live rows of a public file out of a segment that has lost a dead one', async () => {
    const { vault, stores, row } = await memoryVault({ data: 2, parity: 1 })
    const data = random.bytes(20 * row)
    await vault.put('f', data, { public: true })
    for (const store of stores.slice(0, 2)) await store.flipRows([0])
    await vault.update('f', 0, data.subarray(0, row))
    expect(named(await vault.audit({ full: true }))).toEqual([0, 1])
    await stores[2].tamper('', () => undefined)
    await vault.replace(2, stores[2])
    expect((await vault.repair()).ok).toBe(true)
    expect((await verifyTickets([await vault.ticket('f')], { stores })).ok).toBe(true)
    expect((await vault.audit({ full: true })).ok).toBe(true)
    expectBytes(await vault.get('f'), data)
  })
})

describe('replace', () => {
  test('blames the old store for the bad bytes that it handed over', async () => {
    const { vault, stores } = await filled()
    await stores[1].flipRows([2])
    expect(await vault.replace(1, new TestStore('new'))).toMatchObject({
      ok: true,
      repaired: [{ column: 1, location: 'store-1', status: 'corrupt' }],
      files: [{ faults: [] }],
    })
  })

  test('blames the new store for the bytes that it spoilt itself', async () => {
    const { vault } = await filled()
    const next = new TestStore('new')
    const write = next.write.bind(next)
    const seen = new Set(['marker'])
    next.write = (name, bytes) => write(name, seen.has(name) ? bytes : seen.add(name) && bytes.map((byte) => byte ^ 1))
    expect((await vault.replace(1, next)).repaired).toMatchObject([{ location: 'new', status: 'corrupt' }])
  })
})
