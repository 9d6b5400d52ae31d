import { describe, expect, test } from 'vitest'
import { amendTokens } from '../../src/protocol/tokens.js'
import { survey } from '../../src/vault/columns/survey.js'
import { openTokens } from '../../src/vault/files/tokens.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { piecesOf } from '../../src/vault/format/extents.js'
import { extentsOf, revisionOf } from '../../src/vault/records/revisions.js'
import { Fetcher } from '../../src/vault/rows/fetch.js'
import { Fingerprints } from '../../src/vault/rows/fingerprints.js'
import { seeded } from '../support/random.js'
import { expectBytes, failsWith, memoryVault, named, snapshot } from '../support/vault.js'

/** The newest version's tokens, and the same rounds computed afresh from the fingerprints on the stores. */
async function inspect({ folder, stores }, name = 'f') {
  const context = await openContext(folder, { stores })
  try {
    const revision = revisionOf(context, (await context.catalog.file(context.keys.fileId(name))).revisions.at(-1))
    const extents = await extentsOf(context, revision)
    const record = await context.catalog.tokens.read(revision)
    if (!record) return { extents, revision }
    const set = openTokens(context, revision, record)
    const afresh = { ...set, values: new Uint8Array(set.values.length) }
    const source = new Fingerprints(new Fetcher(context, (await survey(context, 'hurried')).columns, {}))
    for (const { segment, row, rows, slot } of piecesOf(context.geometry, extents)) {
      amendTokens(
        afresh,
        0,
        Uint32Array.from({ length: rows }, (_, i) => slot + i),
        await source.of(segment, row, rows),
      )
    }
    const unspent = (values) => values.subarray((record.spent * values.length) / set.rounds)
    return { extents, revision, id: record.id, amended: unspent(set.values), afresh: unspent(afresh.values) }
  } finally {
    await closeContext(context)
  }
}

function splice(bytes, offset, remove, data = new Uint8Array()) {
  return Buffer.concat([bytes.subarray(0, offset), data, bytes.subarray(offset + remove)])
}

/** Makes one random edit, often at the edge of a row, and gives what the file should then hold. */
async function randomEdit(random, { vault, row }, model) {
  const near = (limit) =>
    Math.max(
      0,
      Math.min(
        limit,
        random.int(2) ? random.int(limit + 1) : random.int((limit / row + 2) >>> 0) * row + random.int(3) - 1,
      ),
    )
  const offset = near(model.length)
  const data = random.bytes(near(random.pick([3, row, 12 * row])))
  const length = Math.min(data.length, model.length - offset)
  const [call, result] = random.pick([
    [() => vault.update('f', offset, data), splice(model, offset, length, data)],
    [() => vault.insert('f', offset, data), splice(model, offset, 0, data)],
    [() => vault.append('f', data), splice(model, model.length, 0, data)],
    [() => vault.cut('f', offset, length), splice(model, offset, length)],
    [() => vault.zero('f', offset, length), splice(model, offset, length, new Uint8Array(length))],
  ])
  expect((await call()).size).toBe(result.length)
  return result
}

async function filled(rows, options) {
  const setup = await memoryVault(options)
  const data = Buffer.from(seeded(rows).bytes(rows * setup.row))
  await setup.vault.put('f', data)
  return { ...setup, data }
}

describe('edits', () => {
  test.each([0, 30, 900])('on %i rows match a plain array, and amended tokens equal fresh ones', async (rows) => {
    const random = seeded(`edits ${rows}`)
    const setup = await filled(rows, { data: 2, parity: 1, segmentRows: rows > 100 ? 64 : 8, format: rows > 0 ? 2 : 1 })
    let model = setup.data
    let amendments = 0
    let previous = await inspect(setup)
    for (let step = 0; step < 120; step++) {
      model = await randomEdit(random, setup, model)
      // An empty file has no tokens to amend.
      if (step === 6 && !previous.id) await setup.vault.put('f', model, { overwrite: true })
      if (step % 6 > 0) continue
      expectBytes(await setup.vault.get('f'), model)
      expect((await setup.vault.audit()).ok).toBe(true)
      const now = await inspect(setup)
      if (now.id) expectBytes(now.amended, now.afresh)
      if (now.id && now.id === previous.id) amendments++
      previous = now
    }
    expect(amendments).toBeGreaterThan(10)
    await setup.vault.gc()
    expectBytes(await setup.vault.get('f'), model)
    expect((await setup.vault.audit({ full: true })).ok).toBe(true)
  })

  test('make new tokens only when the slots run out or the sample thins', async () => {
    const setup = await filled(1000, { data: 1, parity: 1, segmentRows: 128 })
    const { vault, row } = setup
    const first = await inspect(setup)
    await vault.insert('f', 5, new Uint8Array(100 * row))
    await vault.cut('f', 0, 110 * row)
    expect((await inspect(setup)).id).toBe(first.id)
    await vault.append('f', new Uint8Array(30 * row))
    const second = await inspect(setup)
    expect(second.id).not.toBe(first.id)
    await vault.cut('f', 0, 420 * row)
    const third = await inspect(setup)
    expect(third.id).not.toBe(second.id)
    expect(third.revision.nextSlot).toBeLessThan(610)
    expect(await vault.audit()).toMatchObject({ ok: true, detectionProbability: expect.closeTo(0.993, 2) })
  })

  test('of one byte move at most 64 KiB to and from each store', async () => {
    const { vault, stores, row } = await filled(2100, { data: 2, parity: 1, segmentRows: undefined })
    for (const edit of ['update', 'insert']) {
      for (const store of stores) store.bytesRead = store.bytesWritten = 0
      await vault[edit]('f', 1500 * row + 9, Uint8Array.of(1))
      for (const store of stores) expect(store.bytesRead + store.bytesWritten).toBeLessThan(64 * 1024)
    }
  })

  test('outside the file, or that change nothing, make no version', async () => {
    const { vault, data } = await filled(2)
    await failsWith(vault.insert('f', data.length + 1, Uint8Array.of(1)), 'INVALID_ARGUMENT', /past the end/)
    await failsWith(vault.cut('f', 1, data.length), 'INVALID_ARGUMENT', /past the end/)
    await failsWith(vault.zero('f', 0, 2 ** 50), 'INVALID_ARGUMENT', /past the end/)
    await failsWith(vault.append('g', Uint8Array.of(1)), 'NOT_FOUND')
    await vault.append('f', [new Uint8Array()])
    await vault.cut('f', 5, 0)
    expect((await vault.stat('f')).version).toBe(1)
  })

  test('work around damage in the rows that they rewrite, and with a store down', async () => {
    const { vault, stores, data, row } = await filled(10)
    await stores[0].flipRows([4])
    stores[1].goOffline()
    expect((await vault.update('f', 4 * row + 9000, Uint8Array.of(1))).degraded).toBe(true)
    expectBytes(await vault.get('f'), splice(data, 4 * row + 9000, 1, Uint8Array.of(1)))
    // The bad block is in no version any more, but its store is named until a repair has put it right.
    expect(named(await vault.audit())).toEqual([0, 1])
  })

  test('replace rows that are lost, and the file is whole again', async () => {
    const { vault, stores, data, row } = await filled(10)
    for (const store of stores) await store.flipRows([4])
    await failsWith(vault.update('f', 4 * row + 1, Uint8Array.of(1)), 'DATA_LOST')
    await vault.zero('f', 4 * row, row)
    expectBytes(await vault.get('f'), splice(data, 4 * row, row, new Uint8Array(row)))
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })

  test.each([[[3]], [[0, 1, 2, 3, 4, 5]]])('stores %j that serve the state before one are named', async (columns) => {
    const { vault, stores } = await filled(1)
    const before = await snapshot(stores)
    await vault.update('f', 0, Uint8Array.of(1))
    for (const column of columns) {
      const [, old] = [...before[column]].find(([name]) => name.startsWith('segments/'))
      await stores[column].tamper('segments/', () => old)
    }
    expect(
      (await vault.audit()).stores.filter(({ status }) => status === 'corrupt').map(({ column }) => column),
    ).toEqual(columns)
    for (const column of columns) await stores[column].restore(before[column])
    expect(named(await vault.audit())).toEqual(columns)
  })

  test('at once, from one process, are all applied', async () => {
    const { vault } = await filled(0)
    await Promise.all(Array.from({ length: 20 }, (_, byte) => vault.append('f', Uint8Array.of(byte))))
    expect(new Set(await vault.get('f')).size).toBe(20)
  })
})

describe('versions', () => {
  test('are retained, share their rows, and can be read, audited and repaired', async () => {
    const { vault, stores, data, row } = await filled(40, { keep: 3 })
    const contents = [data]
    for (let version = 2; version <= 5; version++) {
      await vault.update('f', version * row, Uint8Array.of(version))
      contents.push(splice(contents.at(-1), version * row, 1, Uint8Array.of(version)))
    }
    await vault.gc()
    expect((await vault.versions('f')).map(({ version }) => version)).toEqual([3, 4, 5])
    for (const version of [3, 4, 5]) expectBytes(await vault.get('f', { version }), contents[version - 1])
    await failsWith(vault.get('f', { version: 2 }), 'NOT_FOUND', /versions 3 to 5/)
    const blocks = [...(await stores[0].contents('segments/')).values()].map(({ length }) => Math.floor(length / 4096))
    expect(blocks.reduce((a, b) => a + b)).toBe(42)

    const old = new Set((await stores[2].contents('segments/')).keys())
    await vault.put('f', Uint8Array.of(6), { overwrite: true })
    await stores[2].tamper('segments/', (bytes, name) => (old.has(name) ? bytes.fill(0, 0, 9) : bytes))
    expect((await vault.audit()).files.map(({ version, ok }) => [version, ok])).toEqual([
      [4, false],
      [5, false],
      [6, true],
    ])
    expect((await vault.repair()).ok).toBe(true)
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })

  test('a reader keeps its version through an overwrite and a gc', async () => {
    const { vault, data } = await filled(400)
    const chunks = []
    for await (const chunk of vault.stream('f')) {
      if (chunks.push(chunk) > 1) continue
      await vault.put('f', new Uint8Array(50_000), { overwrite: true })
      expect((await vault.gc()).objectsRemoved).toBe(0)
    }
    expectBytes(Buffer.concat(chunks), data)
    expect((await vault.gc()).objectsRemoved).toBe(51 * 6)
  })
})

describe('gc', () => {
  test('leaves no cut, zeroed or removed row on the stores', async () => {
    const { vault, stores, data, row } = await filled(40)
    const ofF = await stores[0].contents('segments/')
    await vault.put('g', data)
    const ofG = [...(await stores[0].contents('segments/'))].filter(([name]) => !ofF.has(name))
    async function rowsLeft(segments) {
      const left = Buffer.concat([...(await stores[0].contents()).values()])
      const blockOf = (index) =>
        [...segments].find(([name]) => name.endsWith(`-${index >> 3}`))[1].subarray((index & 7) * 4096)
      return [0, 9, 30].filter((index) => left.includes(blockOf(index).subarray(0, 4096)))
    }
    await vault.zero('f', 30 * row + 5, 1)
    await vault.cut('f', 9 * row, row)
    await vault.remove('g')
    expect([await rowsLeft(ofF), await rowsLeft(ofG)].flat()).toEqual([0, 9, 30, 0, 9, 30])
    expect(await vault.gc()).toMatchObject({ ok: true, filesCompacted: 1 })
    expect([await rowsLeft(ofF), await rowsLeft(ofG)]).toEqual([[0], []])
    expect(await vault.gc()).toMatchObject({ objectsRemoved: 0, filesCompacted: 0 })
  })

  test('packs a file of many small appends like a fresh copy, without changing its version', async () => {
    const setup = await filled(0, { data: 1, parity: 1, segmentRows: 64 })
    const data = seeded('appends').bytes(150 * 3500)
    for (let offset = 0; offset < data.length; offset += 3500)
      await setup.vault.append('f', data.subarray(offset, offset + 3500))
    expect((await setup.stores[0].contents('pages/')).size).toBeGreaterThan(0)
    expect((await setup.vault.audit({ full: true })).ok).toBe(true)
    const before = await setup.vault.stat('f')
    await setup.vault.gc()
    expect((await inspect(setup)).extents).toHaveLength(1)
    expect((await setup.stores[0].contents()).size).toBe(3 + 2)
    expect(await setup.vault.stat('f')).toEqual(before)
    expectBytes(await setup.vault.get('f'), data)
  })
})
