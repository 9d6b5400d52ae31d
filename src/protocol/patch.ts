import { checkBytes } from '../common/check.js'
import { type Format, Reader, Writer } from '../common/codec.js'
import { BLOCK_BYTES } from '../kernels/tokens.js'
import { join } from './bytes.js'
import { MAX_ROWS } from './limits.js'
import { MAX_COLUMNS } from './scheme.js'
import { changeOf, VERSION_BYTES } from './version.js'

const FORMAT: Format = { magic: 'TSPP', version: 1, label: 'patch' }
const HAS_FROM = 1
const HAS_BLOCK = 2

export const FILE_ID_BYTES = 16

/** One row of a patch or of a vector. */
export interface Entry {
  readonly row: number
  /** The version that the row has from now on. */
  readonly version: Uint8Array
  /** The version to which `block` is added. Without it, `block` replaces whatever the row held. */
  readonly from?: Uint8Array
  /** Zeros if absent. */
  readonly block?: Uint8Array
}

/** Rows of one column of one file, in ascending order. */
export interface Entries {
  readonly fileId: Uint8Array
  readonly column: number
  readonly entries: readonly Entry[]
}

/** Vectors have the layout of patches, under their own `format`. */
export function serializeEntries({ fileId, column, entries }: Entries, format: Format = FORMAT): Uint8Array {
  const writer = new Writer(format).fixed(fileId).uint(column)
  writer.list(entries, ({ row, version, from, block }) => {
    writer.uint(row).fixed(version)
    writer.uint((from ? HAS_FROM : 0) | (block ? HAS_BLOCK : 0))
    if (from) writer.fixed(from)
  })
  return join([writer.finish(), ...entries.flatMap(({ block }) => (block ? [block] : []))])
}

/** The result holds views of `bytes`. */
export function parseEntries(bytes: Uint8Array, format: Format = FORMAT): Entries {
  const reader = new Reader(checkBytes(`The ${format.label}`, bytes), format)
  const [fileId, column] = [reader.fixed(FILE_ID_BYTES), reader.uint(MAX_COLUMNS - 1)]
  let previous = -1
  const table = reader.list(MAX_ROWS, () => {
    const [row, version] = [reader.uint(MAX_ROWS - 1), reader.fixed(VERSION_BYTES)]
    const flags = reader.uint(HAS_FROM | HAS_BLOCK)
    const from = flags & HAS_FROM ? reader.fixed(VERSION_BYTES) : undefined
    if (row <= previous) reader.fail('its rows are not in ascending order')
    if (changeOf(version) <= (from ? changeOf(from) : 0)) reader.fail(`row ${row} does not get a later version`)
    if (format !== FORMAT && from) reader.fail(`row ${row} is a difference`)
    // Every new row brings its bytes, so that a short input cannot make the server allocate much.
    if (!(flags & HAS_BLOCK) && !(from && changeOf(from) > 0)) reader.fail(`row ${row} has no block`)
    previous = row
    return { row, version, from, flags }
  })
  const entries = table.map(({ row, version, from, flags }) => {
    return { row, version, from, block: flags & HAS_BLOCK ? reader.fixed(BLOCK_BYTES) : undefined }
  })
  reader.end()
  return { fileId, column, entries }
}
