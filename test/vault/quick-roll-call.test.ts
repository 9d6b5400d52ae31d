import { describe, expect, test } from 'vitest'
import { toHex } from '../../src/common/codec.js'
import { objectName } from '../../src/stores/vault-objects.js'
import { STRETCH_OBJECTS, stretchFrom } from '../../src/vault/audit/stretch.js'
import { callsTo, damageIn, putObjects, quickVault, segmentsIn } from '../support/quick.js'
import { seeded } from '../support/random.js'
import { named, statuses } from '../support/vault.js'

/** A census of made-up files, each with one write of so many segments. */
function censusOf(seed, segmentCounts) {
  const random = seeded(seed)
  const files = segmentCounts.map(() => toHex(random.bytes(16)))
  const objects = files
    .flatMap((file, index) => {
      const write = toHex(random.bytes(16))
      const names = Array.from({ length: segmentCounts[index] }, (_, n) => objectName('segments/', `${write}-${n}`))
      names.push(objectName('manifests/', `${file}-1-1700000000000-0-${write}`))
      if (index % 50 === 0) names.push(objectName('pages/', `${write}-0`), objectName('tags/', `${write}-0`))
      return names.map((name) => ({ name, bytes: 1, file }))
    })
    .sort((a, b) => (a.name < b.name ? -1 : 1))
  const indexOf = (from) => {
    let [low, high] = [0, objects.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (objects[middle].name < from) low = middle + 1
      else high = middle
    }
    return low
  }
  return {
    files,
    objects,
    countUnder: (prefix) => indexOf(`${prefix}~`) - indexOf(prefix),
    objectsFrom: async (from, limit) => ({
      before: objects[indexOf(from) - 1]?.name ?? '',
      objects: objects.slice(indexOf(from), indexOf(from) + limit),
    }),
    async objectsOf(some) {
      const wanted = new Set(some)
      return objects.filter(({ file }) => wanted.has(file))
    },
  }
}

/** Takes stretches until every object has had its turn, which each must have just once. Gives their number. */
async function expectOneLap(census, files) {
  const wanted = (files ? await census.objectsOf(files) : census.objects).map(({ name }) => name)
  const seen = []
  let [from, stretches] = ['', 0]
  while (seen.length < wanted.length) {
    const { listings, singles, next } = await stretchFrom(census, from, files)
    const names = [...singles, ...[...listings.values()].flat()].map(({ name }) => name)
    expect(names.length).toBeGreaterThan(0)
    expect([...listings].every(([prefix, under]) => under.every(({ name }) => name.startsWith(prefix)))).toBe(true)
    const shown = [...listings.keys()].reduce((sum, prefix) => sum + census.countUnder(prefix), singles.length)
    expect(shown).toBeLessThanOrEqual(STRETCH_OBJECTS)
    if (!files) expect(shown).toBe(names.length)
    expect(listings.size + singles.length).toBeLessThanOrEqual(64)
    seen.push(...names.sort())
    from = next
    stretches++
  }
  expect(seen.join() === wanted.join()).toBe(true)
  expect(await stretchFrom(census, from, files)).toEqual(await stretchFrom(census, '', files))
  return stretches
}

describe('successive stretches cover every object once, in few listings', () => {
  test.each([
    ['a small vault', Array(900).fill(1)],
    ['many small files', Array(20_000).fill(1)],
    ['a write of thousands of segments', [3000]],
    ['a write of tens of thousands among others', [25_000, 4321, ...Array(700).fill(2)]],
  ])('of %s', async (seed, counts) => {
    const census = censusOf(seed, counts)
    const most = Math.ceil(census.objects.length / (STRETCH_OBJECTS / 2))
    expect(await expectOneLap(census)).toBeLessThanOrEqual(census.objects.length <= STRETCH_OBJECTS ? 1 : most)
  })

  test('of seeded vaults, and of selections from them', async () => {
    const random = seeded('stretches')
    for (let round = 0; round < 12; round++) {
      const counts = Array.from({ length: 1 + random.int(2000) }, () => random.int(random.int(300) ? 4 : 5000))
      const census = censusOf(round, counts)
      await expectOneLap(census)
      for (const size of [1, 17, 1 + random.int(counts.length)]) {
        await expectOneLap(census, random.shuffle(census.files).slice(0, size))
      }
    }
  })

  test('of a few files that all lie beyond the first stretch of a large vault', async () => {
    const census = censusOf('sparse', Array(20_000).fill(1))
    const late = census.files.filter((file) => file > '8')
    expect(await expectOneLap(census, late.slice(0, 10))).toBe(1)
    expect(await expectOneLap(census, late.slice(0, 40))).toBeLessThanOrEqual(3)
  })

  test('also from a bookmark that is past the last name', async () => {
    const census = censusOf('past', [1, 2])
    expect(await stretchFrom(census, 'z')).toEqual(await stretchFrom(census, ''))
  })
})

test.each(['read', 'served'])('an absent object or a wrong size is found, of every kind (%s)', async (kind) => {
  const made = await quickVault({ kind, data: 1, parity: 1, segmentRows: 1024, format: 1 })
  const { vault, stores, row } = made
  // The sample nearly always misses the small files beside this one.
  await vault.put('large', new Uint8Array(4000 * row))
  await putObjects(made, 'open', 10, { public: true })
  const [small] = segmentsIn(await putObjects(made, 'small', 10))
  const [empty] = await putObjects(made, 'empty', 0)
  await vault.put('paged', new Uint8Array(1))
  for (let count = 0; count < 70; count++) await vault.insert('paged', 0, Uint8Array.of(count))
  expect((await vault.audit({ quick: true })).ok).toBe(true)
  const cases = { small, empty, open: 'tags/', paged: 'pages/' }
  for (const [file, prefix] of Object.entries(cases)) {
    for (const [status, change] of Object.entries({
      missing: () => undefined,
      corrupt: (bytes) => bytes.subarray(1),
    })) {
      await stores[1].tamper(prefix, change)
      const report = await vault.audit({ quick: true })
      expect([statuses(report), damageIn(report)], file).toEqual([['ok', status], { [file]: [1] }])
      expect((await vault.repair({ names: [file] })).ok).toBe(true)
    }
  }
})

test('successive audits of a large vault list every object, and a selection takes its own turns', async () => {
  const made = await quickVault({ data: 1, parity: 1, segmentRows: 1 })
  const { vault, stores, row } = made
  const objects = await putObjects(made, 'long', 2600 * row)
  await putObjects(made, 'other', 1)
  const listed = []
  const list = stores[0].list.bind(stores[0])
  stores[0].list = async function* (prefix) {
    for await (const object of list(prefix)) {
      listed.push(object.name)
      yield object
    }
  }
  for (const names of [undefined, ['long']]) {
    const calls = callsTo(stores[0])
    listed.length = 0
    expect((await vault.audit({ quick: true, names })).ok).toBe(true)
    expect(listed.length).toBeLessThanOrEqual(STRETCH_OBJECTS)
    expect(calls.filter(({ method }) => method === 'list').length).toBeLessThanOrEqual(32)
    const first = new Set(listed)
    await vault.audit({ quick: true, names: ['other'] })
    listed.length = 0
    await vault.audit({ quick: true, names })
    const asked = calls.filter(({ length }) => length === 0).map(({ name }) => name)
    const seen = new Set([...first, ...listed, ...asked])
    expect(objects.filter((name) => !seen.has(name))).toEqual([])
  }
})

test('an endless listing is broken off, and the objects that it hid are asked for by name', async () => {
  const made = await quickVault()
  const { vault, stores } = made
  const [manifest] = await putObjects(made, 'empty', 0)
  let listed = 0
  stores[2].list = async function* (prefix) {
    for (;;) yield { name: `${prefix}zz/${listed++}`, bytes: 1 }
  }
  expect((await vault.audit({ quick: true })).ok).toBe(true)
  expect(listed).toBeGreaterThan(STRETCH_OBJECTS)
  expect(listed).toBeLessThan(1.5 * STRETCH_OBJECTS)
  await stores[2].delete(manifest)
  expect(damageIn(await vault.audit({ quick: true }))).toEqual({ empty: [2] })
})

describe('no store is named for what changes during an audit', () => {
  const CHANGES = {
    'a removal': (vault) => vault.remove('f'),
    'an overwrite': (vault) => vault.put('f', new Uint8Array(50_000), { overwrite: true }),
    'a cut that gc compacts': (vault) => vault.cut('f', 20_000, 90_000),
  }

  test.each(Object.keys(CHANGES))('%s, before any one of its calls', async (what) => {
    const { vault, stores, row } = await quickVault()
    for (let moment = 0, reached = true; reached; moment++) {
      await vault.put('f', new Uint8Array(10 * row), { overwrite: true })
      await vault.gc()
      let [calls, changing] = [0, undefined]
      // The call that comes at this moment waits for the change and for gc.
      const gate = (_, name) => {
        if (name === 'marker') return
        if (calls++ === 6 * moment) {
          for (const store of stores) store.comeBack()
          changing = CHANGES[what](vault).then(() => vault.gc())
        }
        return changing
      }
      for (const store of stores) store.before = gate
      expect(named(await vault.audit({ quick: true })), `at call ${6 * moment}`).toEqual([])
      for (const store of stores) store.comeBack()
      reached = changing !== undefined
      if (!reached) expect(moment).toBeGreaterThan(4)
    }
    expect((await vault.status()).ok).toBe(true)
  })

  test('a manifest that is still on its way', async () => {
    const { vault, stores } = await quickVault()
    const [arrived, release] = [deferred(), deferred()]
    stores[3].before = (method, name) => {
      if (method !== 'write' || !name.startsWith('manifests/')) return
      arrived.resolve()
      return release.promise
    }
    const putting = vault.put('f', new Uint8Array(100))
    await arrived.promise
    const report = await vault.audit({ quick: true })
    release.resolve()
    await putting
    expect(named(report)).toEqual([])
  })
})

function deferred() {
  const made = {}
  made.promise = new Promise((resolve) => {
    made.resolve = resolve
  })
  return made
}
