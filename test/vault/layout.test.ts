import { expect, test } from 'vitest'
import { parseSize } from '../../src/cli/arguments.js'
import { Reader, Writer } from '../../src/common/codec.js'
import { sumOf } from '../../src/common/numbers.js'
import { piecesOf } from '../../src/vault/format/extents.js'
import { geometryOf } from '../../src/vault/format/geometry.js'
import { Keys } from '../../src/vault/format/keys.js'
import {
  flatten,
  MAX_RECORD_BYTES,
  openPage,
  pack,
  pageId,
  readLayout,
  splitLayout,
} from '../../src/vault/format/layout.js'
import { openManifest, sealManifest } from '../../src/vault/format/manifest.js'
import { seeded } from '../support/random.js'

const geometry = geometryOf({ dataColumns: 4, parityColumns: 2, segmentRows: 1024, keep: 1 })
const keys = new Keys(new Uint8Array(32))
const idOf = (number) => number.toString(16).padStart(32, '0')

test.each(['end', 'start', 'anywhere'])(
  'thousands of insertions at the %s each touch only a few pages',
  async (where) => {
    const random = seeded(where)
    const stored = new Map()
    const load = async (page) => openPage(keys, pageId(page), stored.get(pageId(page)))
    const model = []
    let layout = []
    let mostPages = 0
    for (let step = 0; step < 3000; step++) {
      const index = where === 'end' ? step : where === 'start' ? 0 : random.int(step + 1)
      const extent = { write: idOf(step), writeRows: 1, row: 0, rows: 1, bytes: 10, slot: step }
      const { before, extents, after } = await splitLayout(geometry, load, layout, index * 10, index * 10)
      const pages = []
      layout = pack(keys, [...before, extent, ...extents, ...after], idOf(step), pages)
      for (const { id, sealed } of pages) stored.set(id, sealed)
      model.splice(index, 0, extent)
      mostPages = Math.max(mostPages, pages.length)
    }
    expect(await flatten(load, layout)).toEqual(model)
    expect(layout.length).toBeLessThanOrEqual(64)
    expect(mostPages).toBeLessThanOrEqual(8)
    expect(Math.max(...layout.map((entry) => entry.height ?? 0))).toBeLessThanOrEqual(4)
  },
)

test.each([2 ** 31, 2 ** 32, 2 ** 42])(
  'offset %i finds its row, in a manifest that survives encoding',
  async (offset) => {
    const rows = 2 ** 31
    const layout = [{ write: idOf(1), writeRows: rows, row: 0, rows, bytes: rows * geometry.rowBytes - 1, slot: 0 }]
    const revision = {
      file: idOf(2),
      version: 1,
      stamp: 1,
      generation: 0,
      name: 'f',
      oldest: 1,
      public: false,
      nextSlot: rows,
      layout,
    }
    expect(openManifest({ keys, geometry }, revision, sealManifest(keys, revision))).toEqual(revision)
    const split = await splitLayout(geometry, undefined, layout, parseSize(String(offset)), offset + 1)
    const row = Math.floor(offset / geometry.rowBytes)
    expect([...piecesOf(geometry, split.extents)]).toMatchObject([
      { row, rows: 1, segment: { index: Math.floor(row / 1024) } },
    ])
    expect(split.start).toBe(row * geometry.rowBytes)
    expect(sumOf([...split.before, ...split.extents, ...split.after], 'bytes')).toBe(layout[0].bytes)
  },
)

test('the largest manifest is within the limit, and no change to it goes unnoticed', () => {
  const big = Number.MAX_SAFE_INTEGER - 1
  const layout = Array.from({ length: 64 }, () => ({
    write: idOf(1),
    writeRows: big,
    row: big,
    rows: big,
    bytes: big,
    slot: big,
  }))
  const id = { file: idOf(2), version: 5, stamp: 6, generation: 0 }
  const sealed = sealManifest(keys, {
    ...id,
    name: 'x'.repeat(2048),
    oldest: big,
    public: true,
    mode: 0o777,
    modifiedMs: big,
    nextSlot: big,
    layout,
  })
  expect(sealed.length).toBeLessThanOrEqual(MAX_RECORD_BYTES)
  const random = seeded('manifest')
  for (let trial = 0; trial < 500; trial++) {
    const bytes = Uint8Array.from(sealed.subarray(0, trial % 2 ? random.int(sealed.length) : undefined))
    if (trial % 2 === 0) bytes[random.int(trial % 4 ? 40 : bytes.length)] ^= 1 + random.int(255)
    expect(() => openManifest({ keys, geometry }, id, bytes)).toThrow(/Not a valid manifest|format version/)
  }
  for (const other of [{ version: 6 }, { stamp: 7 }, { generation: 1 }, { file: idOf(3) }]) {
    expect(() => openManifest({ keys, geometry }, { ...id, ...other }, sealed)).toThrow(/authentication/)
  }
})

test('the parser of layouts gives a layout or a clear error for any bytes', () => {
  const random = seeded('layout fuzz')
  const outcomes = new Set()
  for (let trial = 0; trial < 3000; trial++) {
    const bytes = new Writer()
      .uint(random.pick([1, 2, 64, 65, 2 ** 40]))
      .fixed(random.bytes(random.int(80)))
      .finish()
    try {
      outcomes.add(Array.isArray(readLayout(new Reader(bytes, 'layout'))))
    } catch (error) {
      outcomes.add(error.code)
    }
  }
  expect(outcomes).toEqual(new Set([true, 'MALFORMED']))
})
