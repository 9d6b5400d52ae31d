import { at } from '../../common/check.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { FINGERPRINT_BYTES, segmentName, trailerBytes } from '../../stores/vault-objects.js'
import { codingOf, spanOf } from '../format/coding.js'
import type { Segment } from '../format/geometry.js'
import { blockFault, readPart } from './blocks.js'
import type { Fetcher } from './fetch.js'

const CACHE_BYTES = 8 << 20
const NOTHING = new Uint8Array()

/** The fingerprints of segments' data blocks, row after row: those just written, or else from any m stores. */
export class Fingerprints {
  readonly fetcher: Fetcher
  readonly #cache = new Map<string, Uint8Array>()
  #cachedBytes = 0

  constructor(fetcher: Fetcher) {
    this.fetcher = fetcher
  }

  /**
   * Caches fingerprints until 8 MiB are held, and never evicts: a pass over a larger file would push each entry out
   * before the next pass needed it.
   */
  remember(segment: Segment, fingerprints: Uint8Array): void {
    if (this.#cachedBytes + fingerprints.length > CACHE_BYTES) return
    this.#cachedBytes += fingerprints.length
    this.#cache.set(segmentName(segment), fingerprints)
  }

  /** For `rows` rows from `row` of the write. `undefined` if fewer than m stores have the segment's fingerprints. */
  async of(segment: Segment, row: number, rows: number): Promise<Uint8Array | undefined> {
    const all = this.#cache.get(segmentName(segment)) ?? (await this.#fetch(segment))
    const rowBytes = this.fetcher.context.geometry.dataColumns * FINGERPRINT_BYTES
    const start = (row - segment.firstRow) * rowBytes
    return all?.subarray(start, start + rows * rowBytes)
  }

  async #fetch(segment: Segment): Promise<Uint8Array | undefined> {
    const { fetcher } = this
    const { context, columns } = fetcher
    const trailers: Uint8Array[] = columns.map(() => NOTHING)
    const output = new Uint8Array(segment.rows * context.geometry.dataColumns * FINGERPRINT_BYTES)
    const found = await fetcher.fetch(
      async (column, { signal, onMoved }) => {
        const trailer = new Uint8Array(trailerBytes(segment.rows))
        const { filled, fault } = await readPart(column, segment, segment.rows * BLOCK_BYTES, trailer, signal, onMoved)
        if (fault) fetcher.blame(fault)
        if (filled === trailer.length) trailers[column.column] = trailer
        return filled === trailer.length
      },
      () => {
        const authentic = codingOf(context).codec.openTrailers(spanOf(context, segment), trailers, output)
        for (const column of columns) {
          if (at(trailers, column.column) !== NOTHING && !authentic[column.column])
            fetcher.blame(blockFault(column, segment))
        }
        return authentic.filter(Boolean).length >= context.geometry.dataColumns
      },
    )
    if (found) this.remember(segment, output)
    return found ? output : undefined
  }
}
