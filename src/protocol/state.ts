import { createHash } from 'node:crypto'
import { checkBytes } from '../common/check.js'
import { equalBytes, type Format, Reader, Writer } from '../common/codec.js'
import { deriveKey, KEY_BYTES } from '../common/crypto.js'
import { BLOCK_BYTES, ELEMENT_BYTES } from '../kernels/tokens.js'
import { join, part } from './bytes.js'
import { MAX_CHANGES, MAX_FILE_BYTES, MAX_ROWS, MAX_TOKEN_STEPS, MAX_TOKENS } from './limits.js'
import { FILE_ID_BYTES } from './patch.js'
import { deriveScheme, MAX_COLUMNS, type Scheme } from './scheme.js'
import type { TokenSet } from './tokens.js'
import { VERSION_BYTES } from './version.js'

const FORMAT: Format = { magic: 'TSPO', version: 1, label: 'owner state' }
const CHECKSUM_BYTES = 32

/** All that the owner keeps of a dispersed file. */
export interface State {
  readonly key: Uint8Array
  readonly scheme: Scheme
  readonly maxBytes: number
  /** r. */
  readonly samples: number
  size: number
  /** The number of the latest change. Dispersal is change 1. */
  changes: number
  tokens: TokenSet
  /** How many rounds have been issued. */
  spent: number
  /** One element for each data block, in the file's order. Nothing from a server is used until it matches these. */
  fingerprints: Uint8Array
  /** One version for each row. */
  versions: Uint8Array
}

export function largestFile(dataShards: number): number {
  return Math.min(MAX_FILE_BYTES, MAX_ROWS * dataShards * BLOCK_BYTES)
}

/** How many rows hold `size` bytes. */
export function rowsFor(scheme: Scheme, size: number): number {
  return Math.ceil(size / (scheme.dataShards * BLOCK_BYTES))
}

/** The row that holds the byte at `offset`. */
export function rowAt(scheme: Scheme, offset: number): number {
  return Math.floor(offset / (scheme.dataShards * BLOCK_BYTES))
}

export function fileIdOf(state: State): Uint8Array {
  return deriveKey(state.key, 'file id').subarray(0, FILE_ID_BYTES)
}

export function versionOf(state: State, row: number): Uint8Array {
  return part(state.versions, row, VERSION_BYTES)
}

/** Gives the key of a version's masks, and remembers it: neighbouring rows mostly share a version. */
export function maskKeys(key: Uint8Array): (version: Uint8Array) => Uint8Array {
  let last: { version: Uint8Array; key: Uint8Array } | undefined
  return (version) => {
    if (!last || !equalBytes(last.version, version)) last = { version, key: deriveKey(key, 'masks', version) }
    return last.key
  }
}

function checksum(parts: readonly Uint8Array[]): Uint8Array {
  return parts.reduce((hash, bytes) => hash.update(bytes), createHash('sha256')).digest()
}

export function serializeState(state: State): Uint8Array {
  const { scheme, tokens } = state
  const writer = new Writer(FORMAT).fixed(state.key).uint(scheme.dataShards).uint(scheme.parityShards)
  writer.uint(state.maxBytes).uint(state.size).uint(state.samples).uint(state.changes)
  writer.fixed(tokens.seed).uint(tokens.rounds).uint(tokens.samples).uint(state.spent)
  const parts = [writer.finish(), tokens.values, state.fingerprints, state.versions]
  return join([...parts, checksum(parts)])
}

export function parseState(bytes: Uint8Array): State {
  const reader = new Reader(checkBytes('bytes', bytes), FORMAT)
  const copy = (length: number): Uint8Array => new Uint8Array(reader.fixed(length))
  const positive = (max: number): number => reader.uint(max) || reader.fail('a count is zero')
  const key = copy(KEY_BYTES)
  const dataShards = positive(MAX_COLUMNS - 1)
  const scheme = deriveScheme(key, dataShards, positive(MAX_COLUMNS - dataShards))
  const maxBytes = reader.uint(largestFile(dataShards))
  const [size, samples, changes] = [reader.uint(maxBytes), positive(MAX_ROWS), positive(MAX_CHANGES)]
  const [rows, slots] = [rowsFor(scheme, size), rowsFor(scheme, maxBytes)]
  const [seed, rounds] = [copy(KEY_BYTES), reader.uint(MAX_TOKENS)]
  const sampled = reader.uint(Math.min(slots, Math.floor(MAX_TOKEN_STEPS / rounds)))
  const spent = reader.uint(rounds)
  const tokens = { seed, rounds, slots, samples: sampled, values: copy(rounds * dataShards * ELEMENT_BYTES) }
  const [fingerprints, versions] = [copy(rows * dataShards * ELEMENT_BYTES), copy(rows * VERSION_BYTES)]
  const stored = reader.fixed(CHECKSUM_BYTES)
  reader.end()
  // A damaged token would accuse an honest server.
  if (!equalBytes(stored, checksum([bytes.subarray(0, -CHECKSUM_BYTES)]))) reader.fail('its checksum is wrong')
  return { key, scheme, maxBytes, samples, size, changes, tokens, spent, fingerprints, versions }
}
