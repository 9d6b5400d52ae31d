import { describe, expect, test } from 'vitest'
import { TallystickError } from '../../src/index.js'
import { answerChallenges } from '../../src/stores/respond.js'
import { seeded } from '../support/random.js'
import {
  expectBytes,
  expectSameObjects,
  failsWith,
  memoryVault,
  named,
  opened,
  snapshot,
  statuses,
} from '../support/vault.js'

const random = seeded('damage')

async function filled(rows = 20, options = {}) {
  const setup = await memoryVault(options)
  const data = random.bytes(rows * setup.row - 100)
  await setup.vault.put('f', data)
  return { ...setup, data, original: await snapshot(setup.stores) }
}

async function expectUnchanged(stores, before) {
  for (const [column, objects] of (await snapshot(stores)).entries()) expectSameObjects(objects, before[column])
}

function swapBlocks(bytes) {
  return Buffer.concat([bytes.subarray(4096, 8192), bytes.subarray(0, 4096), bytes.subarray(8192)])
}

const KINDS = {
  'a flipped bit': ['corrupt', (store) => store.flipRows([3])],
  'equal flips in two blocks': ['corrupt', (store) => store.flipRows([3, 11])],
  'swapped blocks': ['corrupt', (store) => store.tamper('segments/', swapBlocks)],
  'one byte cut off': ['corrupt', (store) => store.tamper('segments/', (bytes) => bytes.subarray(0, -1))],
  'half cut off': ['corrupt', (store) => store.tamper('segments/', (bytes) => bytes.subarray(0, 9000))],
  'a byte added': ['corrupt', (store) => store.tamper('segments/', (bytes) => Buffer.concat([bytes, Buffer.of(0)]))],
  'emptied objects': ['corrupt', (store) => store.tamper('segments/', () => Buffer.alloc(0))],
  'a deleted object': ['missing', (store) => store.tamper('segments/', (bytes, name) => !name.endsWith('-1') && bytes)],
  'another segment of its own': [
    'corrupt',
    async (store) => {
      const [first] = (await store.contents('segments/')).values()
      await store.tamper('segments/', () => first)
    },
  ],
  "another store's objects": [
    'corrupt',
    async (store, other) => {
      const objects = await other.contents()
      await store.tamper('segments/', (_, name) => objects.get(name))
    },
  ],
}

describe.each([1, 5])('on column %i', (column) => {
  test.each(Object.keys(KINDS))('%s is named, read around, and repaired to the original bytes', async (kind) => {
    const [status, damage] = KINDS[kind]
    const { vault, stores, data, original } = await filled()
    await damage(stores[column], stores[0])
    const expected = stores.map((_, index) => (index === column ? status : 'ok'))
    expect(statuses(await vault.audit())).toEqual(expected)
    expect(statuses(await vault.audit({ full: true }))).toEqual(expected)
    expect(statuses(await vault.status())).toEqual(expected)
    expectBytes(await vault.get('f'), data)
    expect(await vault.repair()).toMatchObject({
      ok: true,
      repaired: [{ column, status }],
      files: [{ name: 'f', ok: true }],
    })
    await expectUnchanged(stores, original)
    expect((await vault.status()).ok).toBe(true)
  })
})

describe('audits', () => {
  test('name exactly every set of lying stores, up to all of them', async () => {
    const { vault, stores } = await filled(3)
    for (let set = 0; set < 64; set++) {
      const liars = [0, 1, 2, 3, 4, 5].filter((column) => set & (1 << column))
      const flip = () => Promise.all(liars.map((column) => stores[column].flipRows([column % 3])))
      await flip()
      expect(named(await vault.audit())).toEqual(liars)
      await flip()
    }
  })

  test('name colluders who keep a valid codeword, and say that they colluded', async () => {
    const { vault, stores } = await filled()
    // The same change in every column is a codeword of any Vandermonde code.
    for (const store of stores) await store.flipRows([2])
    expect(await vault.audit()).toMatchObject({
      files: [{ collusion: true }],
      stores: stores.map(() => ({ status: 'corrupt' })),
    })
  })

  test('name a store that replays its response', async () => {
    const { folder, stores } = await filled()
    let first = null
    const methods = ['read', 'write', 'list', 'delete'].map((method) => [method, stores[2][method].bind(stores[2])])
    const lazy = {
      ...Object.fromEntries(methods),
      location: stores[2].location,
      async respond(challenges) {
        first ??= (await answerChallenges(stores[2], challenges)).answers
        return first
      },
    }
    const vault = await opened(folder, { stores: stores.with(2, lazy) })
    expect(named(await vault.audit())).toEqual([])
    expect(named(await vault.audit())).toEqual([2])
  })

  test('read about as much of a file three times the size, and state their odds', async () => {
    const { vault, row } = await memoryVault({ data: 1, parity: 1, segmentRows: 256 })
    await vault.put('small', random.bytes(1000 * row))
    await vault.put('large', random.bytes(3000 * row))
    for (const name of ['small', 'large']) {
      const report = await vault.audit({ names: [name] })
      expect(report.bytesMoved / 4096 / 2).toBeGreaterThan(440)
      expect(report.bytesMoved / 4096 / 2).toBeLessThan(560)
      expect(report.detectionProbability).toBeCloseTo(1 - 0.99 ** (report.bytesMoved / 4096 / 2), 10)
    }
    expect((await vault.audit({ rounds: 3 })).detectionProbability).toBeGreaterThan(0.99999)
  })

  test.each([
    ['fingerprints', 'segments/', 'corrupt', (bytes) => bytes.fill(7, bytes.length - 30, bytes.length - 20)],
    ['a manifest', 'manifests/', 'corrupt', (bytes) => bytes.fill(7, 30, 40)],
  ])(
    'only a full one checks %s, and a later spot check does not forget what it found',
    async (_, prefix, status, change) => {
      const { vault, stores, original } = await filled()
      await stores[4].tamper(prefix, change)
      expect(named(await vault.audit())).toEqual([])
      expect((await vault.audit({ full: true })).stores[4].status).toBe(status)
      await vault.audit()
      expect(await vault.status()).toMatchObject({ ok: false, filesToRepair: 1 })
      expect((await vault.repair()).ok).toBe(true)
      await expectUnchanged(stores, original)
    },
  )

  test.each([
    ['lost', 'missing', () => undefined],
    ['cut short', 'corrupt', (bytes) => bytes.subarray(1)],
  ])('notice a manifest that is %s, also that of an empty file', async (_, status, change) => {
    const { vault, stores } = await filled()
    await vault.put('empty', new Uint8Array())
    const original = await snapshot(stores)
    await stores[4].tamper('manifests/', change)
    expect((await vault.audit()).files).toMatchObject([0, 1].map(() => ({ faults: [{ column: 4, status }] })))
    expect(await vault.status()).toMatchObject({ ok: false, filesToRepair: 2 })
    expect((await vault.repair()).ok).toBe(true)
    await expectUnchanged(stores, original)
  })

  test('never run out of tokens or repeat a challenge, even with k stores down', async () => {
    const { folder, stores } = await filled(20)
    const alphas = new Set()
    const plain = { location: 'plain', read: stores[3].read.bind(stores[3]) }
    const answer = (live) => async (challenges) => {
      for (const { alpha } of challenges) alphas.add(Buffer.from(alpha).toString('hex'))
      return (await answerChallenges(plain, challenges, { live })).answers
    }
    Object.assign(stores[3], { respond: answer(false), respondLive: answer(true) })
    const vault = await opened(folder, { stores })
    stores[0].goOffline()
    stores[5].goOffline()
    expect(named(await vault.audit({ rounds: 60 }))).toEqual([0, 5])
    expect(alphas.size).toBe(60)
    stores[0].comeBack()
    stores[5].comeBack()
    await stores[0].flipRows([1])
    expect(named(await vault.audit())).toEqual([0])
  })

  test('name the stores whose fingerprints are damaged, even if they are more than k', async () => {
    const { vault, stores } = await filled(3)
    for (const store of stores.slice(0, 3)) await store.tamper('segments/', (bytes) => bytes.fill(1, bytes.length - 25))
    expect(named(await vault.audit({ rounds: 20 }))).toEqual([0, 1, 2])
    expect((await vault.repair()).ok).toBe(true)
    expect(named(await vault.audit({ rounds: 20 }))).toEqual([])
  })

  test('take the names of folders', async () => {
    const { vault } = await memoryVault()
    for (const name of ['a/1', 'a/b/2', 'ab', 'c']) await vault.put(name, Uint8Array.of(1))
    expect((await vault.audit({ names: ['a', 'c', 'a/1'] })).files.map(({ name }) => name)).toEqual([
      'a/1',
      'a/b/2',
      'c',
    ])
  })
})

describe('repair', () => {
  test('finds one column lost and another silently corrupt', async () => {
    const { vault, stores, data, original } = await filled()
    await stores[0].tamper('segments/', () => undefined)
    await stores[4].flipRows([0, 9, 19])
    const seen = []
    expectBytes(await vault.get('f', { onFault: ({ column, status }) => seen.push([column, status]) }), data)
    expect(seen.sort()).toEqual([
      [0, 'missing'],
      [4, 'corrupt'],
    ])
    expect((await vault.repair()).repaired.map(({ column }) => column)).toEqual([0, 4])
    await expectUnchanged(stores, original)
  })

  test('heals damage on every store, fingerprints included, while no row has lost more than k blocks', async () => {
    const { vault, stores, data, original } = await filled(24, { data: 5, parity: 4 })
    for (let row = 0; row < 24; row++)
      for (const store of random.shuffle(stores).slice(0, 4)) await store.flipRows([row])
    for (const store of stores) await store.tamper('segments/', (bytes) => bytes.subarray(0, -5))
    expectBytes(await vault.get('f'), data)
    expect((await vault.repair()).ok).toBe(true)
    await expectUnchanged(stores, original)
  })

  test('uses fingerprints to pick good parity where there are too many sets to try', async () => {
    const { vault, stores, data, original } = await filled(2, { data: 12, parity: 24 })
    for (const store of stores.slice(0, 24)) await store.flipRows([1])
    expectBytes(await vault.get('f'), data)
    expect((await vault.repair()).ok).toBe(true)
    await expectUnchanged(stores, original)
  })

  test('reads around bad sectors on more than k stores', async () => {
    const { vault, stores, data, original } = await filled(8)
    for (const [column, store] of stores.entries()) {
      store.before = (method, name, offset, length) => {
        if (method === 'write') store.comeBack()
        const hit =
          method === 'read' &&
          name.startsWith('segments/') &&
          offset <= column * 4096 &&
          offset + length > column * 4096
        if (hit) throw new TallystickError('STORE_FAULT', 'EIO')
      }
    }
    expectBytes(await vault.get('f'), data)
    expect((await vault.repair()).repaired).toHaveLength(6)
    expect((await vault.audit({ full: true })).ok).toBe(true)
    await expectUnchanged(stores, original)
  })

  test('beyond tolerance names the lost bytes, heals the other rows, and touches no block of the lost ones', async () => {
    const { vault, stores, data, row, original } = await filled()
    for (const column of [0, 2, 5]) await stores[column].flipRows([9, 10, 19])
    const damaged = await snapshot(stores)
    await stores[2].flipRows([8])
    const lost = [
      { offset: 9 * row, length: 2 * row },
      { offset: 19 * row, length: row - 100 },
    ]
    const report = await vault.audit({ full: true })
    expect(report.files[0].lost).toEqual(lost)
    expect(named(report)).toEqual([0, 2, 5])
    await failsWith(vault.get('f'), 'DATA_LOST', new RegExp(`Bytes ${9 * row}-${11 * row - 1} of "f"`))
    expectBytes(await vault.get('f', { offset: 11 * row, length: 8 * row }), data.subarray(11 * row, 19 * row))

    expect(await vault.repair()).toMatchObject({ ok: false, files: [{ ok: false, lost }] })
    await expectUnchanged(stores, damaged)
    await stores[0].flipRows([9, 10, 19])
    expect((await vault.repair()).ok).toBe(true)
    await expectUnchanged(stores, original)
  })

  test('writes nothing when more than k columns are gone', async () => {
    const { vault, stores, data } = await filled()
    for (const store of stores.slice(0, 3)) await store.tamper('segments/', () => undefined)
    const before = await snapshot(stores)
    expect((await vault.repair()).files[0].lost).toEqual([{ offset: 0, length: data.length }])
    await expectUnchanged(stores, before)
  })

  test('says so when a store refuses the repair', async () => {
    const { vault, stores } = await filled()
    await stores[3].flipRows([1])
    stores[3].fillUp()
    const report = await vault.repair()
    expect(report).toMatchObject({ ok: false, repaired: [] })
    expect(report.stores[3]).toMatchObject({ status: 'corrupt', detail: expect.stringContaining('No space left') })
  })
})

describe('stores that are down', () => {
  test('any k may be, for a read; one more is a clear error', async () => {
    const { vault, stores, data } = await filled(9)
    for (const [index, first] of stores.entries()) {
      for (const second of stores.slice(index + 1)) {
        for (const store of stores) store === first || store === second ? store.goOffline() : store.comeBack()
        expectBytes(await vault.get('f'), data)
      }
    }
    stores[0].goOffline()
    await failsWith(vault.get('f'), 'TOO_FEW_STORES', /store-0 is unreachable \(connection refused\)/)
  })

  test('a write needs m + 1, says that it is degraded, and repair completes it', async () => {
    const { vault, stores, row } = await memoryVault()
    const data = random.bytes(40 * row)
    let writes = 0
    stores[1].before = (method) => method === 'write' && ++writes > 2 && Promise.reject(new Error('gone'))
    expect(await vault.put('f', data)).toMatchObject({ degraded: true, faults: [{ column: 1 }] })
    stores[1].goOffline()
    stores[2].goOffline()
    await failsWith(vault.put('g', data), 'TOO_FEW_STORES', /needs 5 of the 6 stores, and has 4/)
    for (const store of stores) store.comeBack()
    await vault.append('f', Uint8Array.of(1))
    expect(named(await vault.status())).toEqual([1])
    expect((await vault.repair()).ok).toBe(true)
    expect((await vault.status()).ok).toBe(true)
    stores[0].goOffline()
    stores[2].goOffline()
    expectBytes(await vault.get('f', { length: data.length }), data)
  })

  test('when they are full the old version stays, and reads, remove and gc work', async () => {
    const { vault, stores, data } = await filled()
    await vault.put('g', data)
    for (const store of stores) store.fillUp()
    await failsWith(vault.put('f', Uint8Array.of(1), { overwrite: true }), 'TOO_FEW_STORES', /No space left/)
    await failsWith(vault.update('f', 0, Uint8Array.of(1)), 'TOO_FEW_STORES')
    expect((await vault.remove('g')).faults).toHaveLength(6)
    expect((await vault.gc()).bytesFreed).toBeGreaterThan(data.length * 1.5)
    expectBytes(await vault.get('f'), data)
  })

  // With no deadline in reach, these reads end only by going round the store.
  test.each([
    ['everything', () => true],
    ['all but its marker', (_, name) => name !== 'marker'],
  ])('a read goes round one that hangs on %s', async (_, when) => {
    const { vault, stores, data } = await filled(40, { timeoutMs: 3_600_000 })
    stores[1].hang(when)
    const seen = []
    expectBytes(await vault.get('f', { onFault: (fault) => seen.push(fault) }), data)
    expect(seen).toContainEqual(expect.objectContaining({ column: 1, status: 'unreachable' }))
  })

  test('a pause of the reader itself is not blamed on the stores', async () => {
    const { vault, stores, data } = await filled(4)
    stores[1].before = async (_, name) => {
      if (!name.startsWith('segments/')) return
      await new Promise(setImmediate)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600)
      await new Promise((resolve) => setTimeout(resolve, 100))
    }
    const seen = []
    expectBytes(await vault.get('f', { onFault: (fault) => seen.push(fault) }), data)
    expect(seen).toEqual([])
  })

  test('one that hangs is unreachable to an audit, and is left out of a write', async () => {
    const { vault, stores, data } = await filled(20, { timeoutMs: 1000 })
    stores[1].hang((_, name) => name !== 'marker')
    expect(statuses(await vault.audit())).toEqual(['ok', 'unreachable', 'ok', 'ok', 'ok', 'ok'])
    expect((await vault.put('g', data)).degraded).toBe(true)
  })

  test('one that hangs while it clears half-written files does not hold up gc', async () => {
    const { folder, stores } = await filled()
    stores[1].sweep = async function* () {
      yield await new Promise(() => {})
    }
    const vault = await opened(folder, { stores, timeoutMs: 1000 })
    expect(statuses(await vault.gc())).toEqual(['ok', 'unreachable', 'ok', 'ok', 'ok', 'ok'])
  })

  test('a buffer that a failed store still holds is never filled again', async () => {
    const { vault, stores, row } = await memoryVault()
    const held = []
    stores[0].write = async (_, data) => {
      held.push([data, data.slice()])
      throw new Error('timed out')
    }
    await vault.put('f', random.bytes(100 * row))
    expect(held.length).toBeGreaterThan(0)
    for (const [now, then] of held) expectBytes(now, then)
  })
})
