import { describe, expect, test } from 'vitest'
import { damageIn } from '../support/quick.js'
import { seeded } from '../support/random.js'
import { expectBytes, expectSameObjects, failsWith, memoryVault, named, PAYLOAD, TestStore } from '../support/vault.js'

const ROW = 4 * PAYLOAD
// One pack of four rows. "b/across" ends in row 1, and "b/inside" lies within it.
const SIZES = { 'a/first': ROW - 1000, 'b/across': 3000, 'b/inside': ROW - 2000, 'c/last': 2 * ROW - 1, 'c/empty': 0 }
const NAMES = Object.keys(SIZES)
const IN_ROW_1 = ['b/across', 'b/inside']
const DEPTHS = [{ quick: true }, {}, { full: true }]

const bytesOf = (name) => seeded(name).bytes(SIZES[name])
const onColumns = (names, columns) => Object.fromEntries(names.map((name) => [name, columns]))
const lostIn = ({ files }) => files.flatMap(({ name, lost }) => lost.map((range) => ({ name, ...range })))
const LOST = [
  { name: 'b/across', offset: 1000, length: 2000 },
  { name: 'b/inside', offset: 0, length: ROW - 2000 },
]

/** How damage to a pack is found, reported and healed. `options` are given to every `create`. */
export function describePackDamage(kind, options = {}) {
  async function packed() {
    const made = await memoryVault(options)
    await Promise.all(NAMES.map((name) => made.vault.put(name, bytesOf(name))))
    return made
  }

  async function expectReadable(vault, names) {
    for (const name of names) expectBytes(await vault.get(name), bytesOf(name))
  }

  describe(`a damaged pack on ${kind}`, () => {
    test.each(DEPTHS)('an audit names the store and the files in the row, and repair heals it (%o)', async (depth) => {
      const { vault, stores } = await packed()
      const before = await stores[4].contents()
      await stores[4].flipRows([1])
      const report = await vault.audit(depth)
      expect([named(report), damageIn(report)]).toEqual([[4], onColumns(IN_ROW_1, [4])])
      const status = await vault.status()
      // The catalog records damage for a pack, not for a row.
      expect([status.ok, named(status), status.filesToRepair]).toEqual([false, [4], NAMES.length])
      const repair = await vault.repair()
      expect(repair).toMatchObject({ ok: true, repaired: [{ column: 4 }], files: IN_ROW_1.map((name) => ({ name })) })
      expectSameObjects(await stores[4].contents(), before)
      expect(await vault.status()).toMatchObject({ ok: true, filesToRepair: 0 })
    })

    test.each(DEPTHS)('an audit by name speaks only of those files (%o)', async (depth) => {
      const { vault, stores } = await packed()
      await stores[2].flipRows([1])
      const apart = await vault.audit({ ...depth, names: ['a/first', 'c'] })
      expect(damageIn(apart)).toEqual({})
      expect(apart.files.map(({ name }) => name)).toEqual(depth.quick ? [] : ['a/first', 'c/empty', 'c/last'])
      // A full audit reads the whole pack, and does not keep quiet about a store.
      expect(named(apart)).toEqual(depth.full ? [2] : [])
      expect(damageIn(await vault.audit({ ...depth, names: ['b/inside'] }))).toEqual({ 'b/inside': [2] })
      await failsWith(vault.audit({ ...depth, names: ['b/in'] }), 'NOT_FOUND')
      expect(await vault.repair({ names: ['b/inside'] })).toMatchObject({ ok: true, files: [{ name: 'b/inside' }] })
      expect((await vault.audit({ full: true })).ok).toBe(true)
    })

    test('a read goes round a bad block, and tells only the calls that it concerns', async () => {
      const { vault, stores } = await packed()
      await stores[1].flipRows([0])
      const told = []
      const read = (name) => vault.get(name, { onFault: ({ column }) => told.push([name, column]) })
      expectBytes(await read('c/last'), bytesOf('c/last'))
      expectBytes(await read('a/first'), bytesOf('a/first'))
      expect(told).toEqual([['a/first', 1]])
      expect(named(await vault.status())).toEqual([1])
    })

    test('a lost row harms only the files in it, and reads, audits and repair name their bytes', async () => {
      const { vault, stores } = await packed()
      for (const store of stores.slice(0, 3)) await store.flipRows([1])
      const reads = await Promise.allSettled(NAMES.map((name) => vault.get(name)))
      expect(NAMES.filter((_, index) => reads[index].reason)).toEqual(IN_ROW_1)
      await failsWith(vault.get('b/across'), 'DATA_LOST', /^Bytes 1,?000\D+2,?999 of "b\/across"/)
      expectBytes(await vault.get('b/across', { length: 1000 }), bytesOf('b/across').subarray(0, 1000))
      await expectReadable(vault, ['a/first', 'c/last', 'c/empty'])
      for (const depth of DEPTHS) expect(damageIn(await vault.audit(depth))).toEqual(onColumns(IN_ROW_1, [0, 1, 2]))
      expect(lostIn(await vault.audit({ full: true }))).toEqual(LOST)
      const repair = await vault.repair()
      expect([repair.ok, lostIn(repair), Object.keys(damageIn(repair))]).toEqual([false, LOST, IN_ROW_1])
      expect(named(await vault.status())).toEqual([0, 1, 2])
    })

    test('a lost row does not keep removed bytes on the stores once its files are given up', async () => {
      const { vault, stores } = await packed()
      for (const store of stores.slice(0, 3)) await store.flipRows([1])
      const [segment] = (await stores[0].contents('segments/')).keys()
      await vault.audit()
      await vault.zero('b/across', 1000, 2000)
      const stuck = await vault.gc()
      expect(stuck).toMatchObject({ ok: false, skipped: [{ reason: expect.stringMatching(/still holds bytes/) }] })
      await vault.remove('b/inside')
      expect(await vault.repair()).toMatchObject({ ok: true })
      expect(await vault.gc()).toMatchObject({ ok: true })
      expect((await stores[0].contents()).has(segment)).toBe(false)
      expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
      await expectReadable(vault, ['a/first', 'c/last'])
      expectBytes(await vault.get('b/across'), bytesOf('b/across').fill(0, 1000))
    })

    test.each(DEPTHS)("a pack's lost manifest counts against every file in it (%o)", async (depth) => {
      const { vault, stores } = await packed()
      await stores[3].tamper('manifests/', () => undefined)
      expect(damageIn(await vault.audit(depth))).toEqual(onColumns(NAMES, [3]))
    })

    test('a store that missed a batch is named by each call of it, and repair completes it', async () => {
      const { vault, stores } = await memoryVault(options)
      stores[5].goOffline()
      const results = await Promise.all(NAMES.map((name) => vault.put(name, bytesOf(name))))
      expect(results).toMatchObject(NAMES.map(() => ({ degraded: true, faults: [{ column: 5 }] })))
      stores[5].comeBack()
      for (const depth of DEPTHS) expect(damageIn(await vault.audit(depth))).toEqual(onColumns(NAMES, [5]))
      expect(await vault.repair()).toMatchObject({ ok: true, repaired: [{ column: 5, status: 'missing' }] })
      expect((await vault.status()).ok).toBe(true)
    })

    test('replace gives a new store the packs and the removals', async () => {
      const { vault, stores } = await packed()
      await vault.remove('a/first')
      await vault.setFolder('a', { mode: 0o700 })
      const [before, fresh] = [await stores[1].contents(), new TestStore('fresh')]
      stores[1].goOffline()
      expect((await vault.replace(1, fresh)).ok).toBe(true)
      const after = await fresh.contents()
      for (const objects of [before, after]) objects.delete('marker')
      expectSameObjects(after, before)
    })

    test.each([false, true])('a watcher heals it (quick: %s)', async (quick) => {
      const { vault, stores } = await packed()
      const before = await stores[0].contents()
      await stores[0].flipRows([1])
      const repaired = []
      const onRepair = ({ files }) => repaired.push(...files.map(({ name }) => name))
      expect(await vault.watch({ once: true, everyMs: 0, repair: true, quick, onRepair })).toEqual({ ok: true })
      expect(repaired).toEqual(IN_ROW_1)
      expectSameObjects(await stores[0].contents(), before)
      expect(await vault.status()).toMatchObject({ ok: true, filesNeverAudited: 0 })
    })
  })
}
