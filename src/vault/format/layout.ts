import type { PageRecord } from '../../catalog/records.js'
import { type Format, fromHex, type Reader, toHex, Writer } from '../../common/codec.js'
import { seal, unseal } from '../../common/crypto.js'
import { sumOf } from '../../common/numbers.js'
import { ID_BYTES } from '../../stores/vault-objects.js'
import { type Extent, sliceRows } from './extents.js'
import type { Geometry } from './geometry.js'
import type { Keys } from './keys.js'

/** Stands for a run of entries that is kept apart, so that an edit rewrites only the pages on its way. */
export interface PageRef {
  readonly write: string
  readonly index: number
  /** One more than the greatest height in the page. An extent's is 0. */
  readonly height: number
  readonly rows: number
  readonly bytes: number
}

export type Entry = Extent | PageRef

/** A file's bytes, in order. */
export type Layout = readonly Entry[]

export type LoadPage = (page: PageRef) => Promise<Layout>

const MAX_ENTRIES = 64
const PAGE_ENTRIES = 32
const MIN_PAGE_ENTRIES = 16
const PAGE: Format = { magic: 'TSpg', version: 1, label: 'page of extents' }

/** No manifest or page is larger. */
export const MAX_RECORD_BYTES = 8192

export function isPage(entry: Entry): entry is PageRef {
  return 'height' in entry
}

function heightOf(entry: Entry): number {
  return isPage(entry) ? entry.height : 0
}

export function pageId(page: Pick<PageRef, 'write' | 'index'>): string {
  return `${page.write}-${page.index}`
}

export function writeLayout(writer: Writer, layout: Layout): Writer {
  return writer.list(layout, (entry) => {
    writer.uint(heightOf(entry)).fixed(fromHex(entry.write)).uint(entry.rows).uint(entry.bytes)
    if (isPage(entry)) writer.uint(entry.index)
    else writer.uint(entry.writeRows).uint(entry.row).uint(entry.slot)
  })
}

export function readLayout(reader: Reader): Layout {
  return reader.list(MAX_ENTRIES, (): Entry => {
    const height = reader.uint()
    const common = { write: toHex(reader.fixed(ID_BYTES)), rows: reader.uint(), bytes: reader.uint() }
    return height > 0
      ? { ...common, height, index: reader.uint() }
      : { ...common, writeRows: reader.uint(), row: reader.uint(), slot: reader.uint() }
  })
}

export function openPage(keys: Keys, id: string, sealed: Uint8Array): Layout {
  const reader = unseal(keys.records, PAGE, id, sealed)
  const layout = readLayout(reader)
  reader.end()
  return layout
}

/** Moves runs of entries into new pages of `write`, added to `pages`, until at most 64 entries are left. */
export function pack(keys: Keys, layout: Layout, write: string, pages: PageRecord[]): Layout {
  const toPage = (entries: Layout): PageRef => {
    const place = { write, index: pages.length }
    const id = pageId(place)
    pages.push({ id, sealed: seal(keys.records, PAGE, id, writeLayout(new Writer(), entries).finish()) })
    const height = 1 + Math.max(...entries.map(heightOf))
    return { ...place, height, rows: sumOf(entries, 'rows'), bytes: sumOf(entries, 'bytes') }
  }
  let packed = layout
  // Low entries go first, which keeps the tree shallow.
  for (let height = 0; packed.length > MAX_ENTRIES; height++) packed = packRuns(packed, height, toPage)
  return packed
}

/** Packs each long enough run of entries that are no higher than `height`. */
function packRuns(layout: Layout, height: number, toPage: (entries: Layout) => PageRef): Layout {
  const result: Entry[] = []
  let run: Entry[] = []
  const endRun = (): void => {
    const count = run.length < MIN_PAGE_ENTRIES ? 0 : Math.ceil(run.length / PAGE_ENTRIES)
    const edge = (page: number): number => Math.floor((page * run.length) / count)
    for (let page = 0; page < count; page++) result.push(toPage(run.slice(edge(page), edge(page + 1))))
    if (count === 0) result.push(...run)
    run = []
  }
  for (const entry of layout) {
    if (heightOf(entry) <= height) {
      run.push(entry)
    } else {
      endRun()
      result.push(entry)
    }
  }
  endRun()
  return result
}

/** A layout in three parts, of which the middle one is whole rows from byte `start`. */
export interface Split {
  readonly before: Layout
  readonly extents: readonly Extent[]
  readonly after: Layout
  readonly start: number
}

/** Splits out the rows that hold bytes `from` up to `to`, or the row that an empty range falls inside. */
export async function splitLayout(
  geometry: Geometry,
  load: LoadPage,
  layout: Layout,
  from: number,
  to: number,
): Promise<Split> {
  const before: Entry[] = []
  const extents: Extent[] = []
  const after: Entry[] = []
  let offset = 0
  const visit = async (entries: Layout): Promise<void> => {
    for (const entry of entries) {
      if (offset + entry.bytes <= from) before.push(entry)
      else if (offset >= to) after.push(entry)
      else if (isPage(entry)) {
        await visit(await load(entry))
        continue
      } else {
        const first = Math.max(0, Math.floor((from - offset) / geometry.rowBytes))
        const end = Math.min(entry.rows, Math.ceil((to - offset) / geometry.rowBytes))
        before.push(...sliceRows(geometry, entry, 0, first))
        extents.push(...sliceRows(geometry, entry, first, end))
        after.push(...sliceRows(geometry, entry, end, entry.rows))
      }
      offset += entry.bytes
    }
  }
  await visit(layout)
  return { before, extents, after, start: sumOf(before, 'bytes') }
}

/** Every extent of a layout, in order. */
export async function flatten(load: LoadPage, layout: Layout, extents: Extent[] = []): Promise<Extent[]> {
  for (const entry of layout) {
    if (isPage(entry)) await flatten(load, await load(entry), extents)
    else extents.push(entry)
  }
  return extents
}
