import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault, verifyTickets } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, failsWith, memoryVault, opened, PAYLOAD, snapshot } from '../support/vault.js'
import { expectSameBehaviour } from './packs-differential.js'

const ROW = 4 * PAYLOAD
/** A quarter of the tests' segments of 8 rows. */
const PACKED_BELOW = 2 * ROW

const bytesOf = (name, length = 100) => seeded(name).bytes(length)
const namesIn = async (vault) => (await collect(vault.list())).map(({ name }) => name)
const objectsIn = async (store, prefix) => [...(await store.contents(prefix)).keys()]
const codesOf = async (calls) => (await Promise.allSettled(calls)).map(({ reason }) => reason?.code ?? 'done')
const putAll = (vault, names, size) => Promise.all(names.map((name) => vault.put(name, bytesOf(name, size))))

/** How calls behave in format 2. `options` are given to every `create` and `recover`, and choose the catalog. */
export function describePackedCalls(kind, options = {}) {
  const create = (own) => memoryVault({ ...options, ...own })

  async function recovered({ keyFile, stores }) {
    const folder = join(scratch(), 'new')
    expect(await Vault.recover(folder, { keyFile, stores })).toMatchObject({ ok: true })
    return opened(folder, { stores })
  }

  describe(`format 2 on ${kind}`, () => {
    test.each([
      ['a new vault', 1, 2],
      ['a vault that is upgraded midway', 3, 1],
    ])('%s answers seeded calls as one of format 1 does', async (seed, keep, format) => {
      const shape = { data: 2, parity: 1, segmentRows: 4, keep }
      const [first, other] = [await memoryVault({ ...shape, format: 1 }), await create({ ...shape, format })]
      const midway = () => other.vault.upgrade()
      await expectSameBehaviour(first.vault, other.vault, { seed, steps: 250, packedBelow: 2 * PAYLOAD, midway })
      expect(await collect((await recovered(other)).list())).toEqual(await collect(other.vault.list()))
    })

    test('overlapping puts share one pack, and overlapping removals one manifest', async () => {
      const { vault, stores } = await create()
      const names = Array.from({ length: 150 }, (_, index) => `file ${index}`)
      await putAll(vault, names)
      expect(await objectsIn(stores[0], '')).toHaveLength(3)
      const read = await Promise.all(names.map((name) => vault.get(name)))
      for (const [index, name] of names.entries()) expectBytes(read[index], bytesOf(name))
      await Promise.all(names.slice(1).map((name) => vault.remove(name)))
      expect(await objectsIn(stores[0], '')).toHaveLength(4)
      expect(await namesIn(vault)).toEqual(['file 0'])
    })

    test('overlapping changes to one name happen in the order of their calls', async () => {
      const { vault } = await create({ keep: 9 })
      const text = (letters) => Buffer.from(letters)
      const results = await Promise.all([
        vault.put('f', bytesOf('large', PACKED_BELOW)),
        vault.remove('f'),
        vault.put('f', [text('a')]),
        vault.append('f', text('b')),
        vault.put('f', text('c'), { overwrite: true }),
        vault.insert('f', 0, text('d')),
      ])
      expect(results.map(({ version }) => version)).toEqual([1, undefined, 3, 4, 5, 6])
      const read = await Promise.all([3, 4, 5, 6].map((version) => vault.get('f', { version })))
      expect(read.map((bytes) => Buffer.from(bytes).toString())).toEqual(['a', 'ab', 'c', 'dc'])
    })

    test('of two connections that put the same names at once, one wins each name', async () => {
      const made = await create()
      const vaults = [made.vault, await opened(made.folder, { stores: made.stores })]
      const names = ['a', 'b', 'c', 'd']
      const puts = names.map((name) => codesOf(vaults.map((vault, index) => vault.put(name, bytesOf(name + index)))))
      const codes = await Promise.all(puts)
      expect((await made.vault.gc()).ok).toBe(true)
      for (const [index, name] of names.entries()) {
        expect(codes[index].toSorted()).toEqual(['ALREADY_EXISTS', 'done'])
        expectBytes(await vaults[1].get(name), bytesOf(name + codes[index].indexOf('done')))
      }
    })

    test('a call that fails or is aborted leaves the rest of its batch alone, and gc removes its bytes', async () => {
      const made = await create()
      const { vault, stores } = made
      await putAll(vault, ['taken', 'doomed'])
      const [early, late] = [new AbortController(), new AbortController()]
      stores[0].before = (method) => void (method === 'write' && late.abort())
      async function* broken() {
        yield bytesOf('broken')
        throw Object.assign(new Error('The source broke.'), { code: 'OWN' })
      }
      const puts = codesOf([
        vault.put('first', bytesOf('first')),
        vault.put('taken', bytesOf('other')),
        vault.put('early', bytesOf('early'), { signal: early.signal }),
        vault.put('late', bytesOf('late', ROW), { signal: late.signal }),
        vault.put('broken', broken()),
        vault.put('last', bytesOf('last')),
      ])
      early.abort()
      expect(await puts).toEqual(['done', 'ALREADY_EXISTS', 'ABORTED', 'ABORTED', 'OWN', 'done'])
      expect(await codesOf([vault.remove('absent'), vault.remove('doomed')])).toEqual(['NOT_FOUND', 'done'])

      const stop = new AbortController()
      stores[0].before = (_, name) => void (name.startsWith('segments/') && stop.abort())
      const gets = [{ signal: stop.signal }, { offset: 101 }, { version: 2 }, {}].map((own) => vault.get('last', own))
      expect(await codesOf(gets)).toEqual(['ABORTED', 'INVALID_ARGUMENT', 'NOT_FOUND', 'done'])

      expect((await vault.gc()).ok).toBe(true)
      expect([...(await stores[0].contents('segments/')).values()].map(({ length }) => length)).toEqual([4133])
      const again = await recovered(made)
      expect(await namesIn(again)).toEqual(['first', 'last', 'taken'])
      for (const name of await namesIn(again)) expectBytes(await again.get(name), bytesOf(name))
    })

    test('an edit moves a file to rows of its own when it grows, and gc packs it again when it has shrunk', async () => {
      const { vault, stores } = await create({ keep: 2 })
      const ownManifests = async () => (await objectsIn(stores[0], 'manifests/')).filter((name) => !/packs/.test(name))
      const data = bytesOf('f', PACKED_BELOW)
      await vault.put('f', data.subarray(0, -2), { mode: 0o640 })
      await vault.append('f', data.subarray(-2, -1))
      expect(await ownManifests()).toHaveLength(0)
      await vault.append('f', data.subarray(-1))
      expect(await ownManifests()).toHaveLength(1)
      expectBytes(await vault.get('f'), data)
      expectBytes(await vault.get('f', { version: 2 }), data.subarray(0, -1))

      await vault.cut('f', 20, PACKED_BELOW - 20)
      await vault.cut('f', 10, 10)
      expect(await vault.gc()).toMatchObject({ ok: true, filesCompacted: 1 })
      expect(await ownManifests()).toHaveLength(0)
      expect(await vault.versions('f')).toMatchObject([
        { version: 4, size: 20, mode: 0o640 },
        { version: 5, size: 10, mode: 0o640 },
      ])
      expectBytes(await vault.get('f'), data.subarray(0, 10))
    })

    test('get of one small file reads at most twice its bytes plus two rows', async () => {
      const { vault, stores } = await create({ segmentRows: 1024 })
      const sizes = [0, 1, ROW - 2, 512, ROW - 600, 513, 100, ROW - 1000, 1000, 10_240, ROW + 2, 100_000]
      await Promise.all(sizes.map((size, index) => vault.put(`${index}`, bytesOf(index, size))))
      for (const [index, size] of sizes.entries()) {
        for (const store of stores) store.bytesRead = 0
        expectBytes(await vault.get(`${index}`), bytesOf(index, size))
        const read = stores.reduce((sum, { bytesRead }) => sum + bytesRead, 0)
        expect(read, `${size} bytes`).toBeLessThanOrEqual(2 * size + 2 * 4 * 4096)
      }
    })

    test('folders keep their attributes of any date, apart from the files, through gc and recover', async () => {
      const made = await create({ keep: 3 })
      const { vault } = made
      await vault.put('a/', bytesOf('a'), { modifiedMs: -8.64e15 })
      for (const name of ['a', 'a/b/', 'b', 'gone']) expect(await vault.setFolder(name, { mode: 0o700 })).toBe(true)
      await vault.setFolder('a/', { mode: 0o3775, modifiedMs: -1 })
      for (const name of ['gone', 'never']) expect(await vault.setFolder(name, undefined)).toBe(true)
      for (const wrong of [null, 5, { mode: 0o10000 }, { modifiedMs: 0.5 }]) {
        await failsWith(vault.setFolder('a', wrong), 'INVALID_ARGUMENT')
      }
      await failsWith(vault.get('\udffffolder/a/'), 'INVALID_ARGUMENT')
      await vault.gc()
      for (const each of [vault, await recovered(made)]) {
        expect(await collect(each.folders('a'))).toEqual([
          { name: 'a/', mode: 0o3775, modifiedMs: -1 },
          { name: 'a/b/', mode: 0o700 },
        ])
        expect(await collect(each.folders())).toHaveLength(3)
        expect(await collect(each.list())).toMatchObject([{ name: 'a/', modifiedMs: -8.64e15 }])
        expect(await each.status()).toMatchObject({ files: 1, size: 100 })
        expect((await each.audit()).files).toMatchObject([{ name: 'a/' }])
      }
    })

    test('a packed file has no ticket, and one that has been public is never packed', async () => {
      const { vault, stores } = await create({ keep: 2 })
      await putAll(vault, ['f'])
      await failsWith(vault.ticket('f'), 'NOT_PUBLIC', /Version 1/)
      await vault.put('f', bytesOf('public'), { overwrite: true, public: true })
      await failsWith(vault.ticket('f', { version: 1 }), 'NOT_PUBLIC', /Version 1/)
      const ticket = await vault.ticket('f')
      await vault.gc()
      expect(await verifyTickets([ticket], { stores })).toMatchObject({ ok: true })
      await vault.remove('f')
      await putAll(vault, ['f'])
      await vault.gc()
      expect((await objectsIn(stores[0], 'manifests/')).join()).toMatch(/^manifests\/\w\w\/\w+-4-[^,]*$/)
    })

    test('on full stores a put fails alone, and remove and gc free a pack', async () => {
      const made = await create()
      const { vault, stores } = made
      await putAll(vault, ['a', 'b'])
      await putAll(vault, ['c', 'd'])
      for (const store of stores) store.fillUp()
      const calls = [vault.put('e', bytesOf('e')), ...['a', 'b', 'c'].map((name) => vault.remove(name))]
      expect(await codesOf(calls)).toEqual(['TOO_FEW_STORES', 'done', 'done', 'done'])
      expect(await vault.gc()).toMatchObject({ ok: false, skipped: [{ name: 'd' }] })
      expect(await objectsIn(stores[0], 'segments/')).toHaveLength(1)
      expectBytes(await vault.get('d'), bytesOf('d'))

      const [held] = await objectsIn(stores[0], 'segments/')
      for (const store of stores) store.comeBack()
      expect(await vault.gc()).toMatchObject({ ok: true, skipped: [] })
      for (const store of stores) expect(await objectsIn(store, 'segments/')).not.toContain(held)
      expect(await namesIn(await recovered(made))).toEqual(['d'])
    })

    test('an upgrade needs every store, and changes nothing on them but the markers', async () => {
      const { vault, stores } = await create({ format: 1 })
      await putAll(vault, ['a'])
      const before = await snapshot(stores)
      stores[5].goOffline()
      await failsWith(vault.upgrade(), 'TOO_FEW_STORES', /needs every store.*store-5/)
      expect(await snapshot(stores)).toEqual(before)
      stores[5].fillUp()
      await failsWith(vault.upgrade(), 'TOO_FEW_STORES', /needs every store.*store-5/)
      expect(await vault.status()).toMatchObject({ ok: true, format: 1 })
      stores[5].comeBack()
      expect(await vault.upgrade()).toEqual({ from: 1, to: 2 })
      const after = await snapshot(stores)
      expect(after.map((objects) => objects.get('marker')[4])).toEqual(Array(6).fill(2))
      for (const objects of [...before, ...after]) objects.delete('marker')
      expect(after).toEqual(before)
    })

    test('whichever call it makes first, an open vault follows an upgrade through another connection', async () => {
      const { vault, folder, stores } = await create({ format: 1, data: 2, parity: 1 })
      await putAll(vault, ['old'])
      const audited = async (late, depth) => (await late.audit(depth)).files.map(({ name }) => name)
      const firstCalls = [
        async (late) => expect(await namesIn(late)).toEqual(['d/new', 'old']),
        async (late) => expect(await collect(late.folders())).toEqual([{ name: 'd/', mode: 1 }]),
        async (late) => expectBytes(await late.get('d/new'), bytesOf('d/new')),
        async (late) => expectBytes(await late.get('old'), bytesOf('old')),
        async (late) => expect(await late.stat('d/new')).toMatchObject({ size: 100 }),
        async (late) => expect(await late.versions('d/new')).toHaveLength(1),
        async (late) => expect(await late.status()).toMatchObject({ ok: true, format: 2, files: 2 }),
        async (late) => expect(await audited(late)).toEqual(['d/new', 'old']),
        async (late) => expect(await audited(late, { names: ['d'], full: true })).toEqual(['d/new']),
        async (late) => expect(await late.audit({ quick: true })).toMatchObject({ ok: true }),
        async (late) => expect(await late.watch({ once: true, everyMs: 0 })).toEqual({ ok: true }),
        async (late) => expect(await late.repair()).toMatchObject({ ok: true, repaired: [] }),
        async (late) => expect(await late.gc()).toMatchObject({ ok: true }),
        (late) => failsWith(late.ticket('d/new'), 'NOT_PUBLIC'),
        (late) => failsWith(late.put('d/new', bytesOf('other')), 'ALREADY_EXISTS'),
        async (late) => expect(await late.append('d/new', bytesOf('more'))).toMatchObject({ version: 2, size: 200 }),
        async (late) => expect(await late.remove('old')).toMatchObject({ faults: [] }),
        async (late) => expect(await late.setFolder('d', undefined)).toBe(true),
        async (late) => {
          await stores[0].tamper('', () => undefined)
          expect(await late.replace(0, stores[0])).toMatchObject({ ok: true })
          expect((await stores[0].contents()).get('marker')[4]).toBe(2)
        },
      ]
      const lates = []
      for (const _ of firstCalls) lates.push(await opened(folder, { stores }))
      await vault.upgrade()
      await Promise.all([putAll(vault, ['d/new']), vault.setFolder('d', { mode: 1 })])
      await vault.gc()
      for (const [index, call] of firstCalls.entries()) {
        await call(lates[index])
        await lates[index].close()
      }
      expect(await vault.audit({ full: true })).toMatchObject({ ok: true, files: [{ name: 'd/new', version: 2 }] })
    })
  })
}
