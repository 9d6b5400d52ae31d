import { randomFillSync } from 'node:crypto'
import { KEY_BYTES } from '../common/crypto.js'
import { TallystickError } from '../common/errors.js'
import { BLOCK_BYTES, ELEMENT_BYTES, encodeRows } from '../kernels/tokens.js'
import { part, range } from './bytes.js'
import { MAX_TOKEN_STEPS } from './limits.js'
import { deriveScheme } from './scheme.js'
import { fileIdOf, maskKeys, rowAt, rowsFor, type State } from './state.js'
import { amendTokens, emptyTokens, sampleSize, type TokenSet } from './tokens.js'
import { Vector } from './vector.js'
import { newVersion, VERSION_BYTES } from './version.js'

export interface Settings {
  readonly dataShards: number
  readonly parityShards: number
  readonly tokens: number
  readonly samples: number
  readonly maxBytes: number
}

/** G = F · A for the rows that hold `bytes` at `offset` and zeros elsewhere, with the parity blinded for `version`. */
export function encode(
  { key, scheme }: Pick<State, 'key' | 'scheme'>,
  offset: number,
  bytes: Uint8Array,
  version: Uint8Array,
): { rows: number[]; columns: Uint8Array[]; fingerprints: Uint8Array } {
  const { dataShards, points, fingerprintKey } = scheme
  const rows = range(rowAt(scheme, offset), rowsFor(scheme, offset + bytes.length))
  const columns = Array.from(points, () => new Uint8Array(rows.length * BLOCK_BYTES))
  const fingerprints = new Uint8Array(rows.length * dataShards * ELEMENT_BYTES)
  const maskKey = maskKeys(key)(version)
  if (rows.length > 0) encodeRows({ dataShards, points, fingerprintKey, maskKey, offset, bytes, columns, fingerprints })
  return { rows, columns, fingerprints }
}

function planTokens(file: Pick<State, 'scheme' | 'samples' | 'size' | 'maxBytes'>, rounds: number): TokenSet {
  const slots = rowsFor(file.scheme, file.maxBytes)
  const samples = sampleSize(file.samples, rowsFor(file.scheme, file.size), slots)
  if (rounds * samples > MAX_TOKEN_STEPS) {
    throw new TallystickError(
      'LIMIT_EXCEEDED',
      `${rounds} tokens that each sample ${samples} slots are more than ${MAX_TOKEN_STEPS} steps. ` +
        'Ask for fewer tokens or samples, or for a maxBytes closer to the size.',
    )
  }
  return emptyTokens(file.scheme.dataShards, { rounds, slots, samples })
}

/** Algorithm 1, from the fingerprints. */
function precompute(tokens: TokenSet, rows: number, fingerprints: Uint8Array): TokenSet {
  amendTokens(tokens, 0, Uint32Array.from(range(0, rows)), fingerprints)
  return tokens
}

export function renewTokens(state: State, rounds: number): void {
  state.tokens = precompute(planTokens(state, rounds), rowsFor(state.scheme, state.size), state.fingerprints)
  state.spent = 0
}

export function prepare(bytes: Uint8Array, settings: Settings): { state: State; vectors: Vector[] } {
  const { dataShards, parityShards, samples, maxBytes } = settings
  const key = randomFillSync(new Uint8Array(KEY_BYTES))
  const file = { key, scheme: deriveScheme(key, dataShards, parityShards), samples, maxBytes, size: bytes.length }
  const tokens = planTokens(file, settings.tokens)
  const version = newVersion(1)
  const { rows, columns, fingerprints } = encode(file, 0, bytes, version)
  precompute(tokens, rows.length, fingerprints)
  const versions = new Uint8Array(rows.length * VERSION_BYTES)
  for (const row of rows) versions.set(version, row * VERSION_BYTES)
  const state = { ...file, changes: 1, tokens, spent: 0, fingerprints, versions }
  const fileId = fileIdOf(state)
  const vectors = columns.map((blocks, column) => {
    const vector = new Vector(fileId, column)
    for (const row of rows) vector.held.set(row, { version, block: part(blocks, row, BLOCK_BYTES) })
    return vector
  })
  return { state, vectors }
}
