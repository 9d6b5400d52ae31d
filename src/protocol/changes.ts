import { TallystickError } from '../common/errors.js'
import { gfMulAdd } from '../kernels/index.js'
import { addMasks, BLOCK_BYTES, ELEMENT_BYTES } from '../kernels/tokens.js'
import { part } from './bytes.js'
import { encode } from './dispersal.js'
import { MAX_CHANGES } from './limits.js'
import { type Entry, serializeEntries } from './patch.js'
import { gather } from './recovery.js'
import { fileIdOf, maskKeys, rowAt, rowsFor, type State, versionOf } from './state.js'
import { amendTokens } from './tokens.js'
import type { Vectors } from './vector.js'
import { NO_VERSION, newVersion, VERSION_BYTES } from './version.js'

/** `bytes` followed by zeros, up to `length`. Spare room is kept, so that many small appends take linear time. */
function extended(bytes: Uint8Array, length: number): Uint8Array {
  if (length <= bytes.buffer.byteLength - bytes.byteOffset)
    return new Uint8Array(bytes.buffer, bytes.byteOffset, length)
  const grown = new Uint8Array(length + Math.ceil(length / 4)).subarray(0, length)
  grown.set(bytes)
  return grown
}

/** Adds Δ to the file at `offset`, and returns the servers' patches. No block of the file is needed. */
function change(state: State, offset: number, delta: Uint8Array): Uint8Array[] {
  const { scheme } = state
  const { dataShards } = scheme
  const fileId = fileIdOf(state)
  if (delta.length === 0)
    return Array.from(scheme.points, (_, column) => serializeEntries({ fileId, column, entries: [] }))
  if (state.changes === MAX_CHANGES) {
    throw new TallystickError('LIMIT_EXCEEDED', `The file has had ${MAX_CHANGES} changes. Disperse it anew.`)
  }
  const end = offset + delta.length
  const version = newVersion(state.changes + 1)
  const { rows, columns, fingerprints } = encode(state, offset, delta, version)

  const oldRows = rowsFor(scheme, state.size)
  const keyOf = maskKeys(state.key)
  for (const [index, row] of rows.entries()) {
    if (row >= oldRows) break
    const parity = columns.slice(dataShards).map((blocks) => part(blocks, index, BLOCK_BYTES))
    addMasks(keyOf(versionOf(state, row)), row, dataShards, parity)
  }
  const patches = columns.map((blocks, column) => {
    const entries = rows.map((row, index): Entry => {
      const block = part(blocks, index, BLOCK_BYTES)
      if (row >= oldRows) return { row, version, from: NO_VERSION, block }
      const start = (row * dataShards + column) * BLOCK_BYTES
      const touched = column >= dataShards || (start < end && offset < start + BLOCK_BYTES)
      return { row, version, from: versionOf(state, row), block: touched ? block : undefined }
    })
    return serializeEntries({ fileId, column, entries })
  })

  const size = Math.max(state.size, end)
  const allFingerprints = extended(state.fingerprints, rowsFor(scheme, size) * dataShards * ELEMENT_BYTES)
  const versions = extended(state.versions, rowsFor(scheme, size) * VERSION_BYTES)
  const changed = allFingerprints.subarray(rowAt(scheme, offset) * dataShards * ELEMENT_BYTES)
  // Everything that can fail, allocation included, is above: a refused change alters nothing.
  amendTokens(state.tokens, state.spent, Uint32Array.from(rows), fingerprints)
  gfMulAdd(1, fingerprints, changed.subarray(0, fingerprints.length))
  for (const row of rows) versions.set(version, row * VERSION_BYTES)
  Object.assign(state, { size, changes: state.changes + 1, fingerprints: allFingerprints, versions })
  return patches
}

/** A copy of the range's present bytes. A Δ from a wrong block would put wrong bytes into the parity and the tokens. */
function presentBytes(state: State, vectors: Vectors, offset: number, length: number): Uint8Array {
  const { bytes, bad } = gather(state, vectors, offset, length)
  const [number] = bad
  if (number === undefined) return bytes
  const { dataShards } = state.scheme
  throw new TallystickError(
    'STORE_FAULT',
    `The block of column ${number % dataShards} in row ${Math.floor(number / dataShards)} is absent or wrong, ` +
      'so nothing was changed. Recover the row, then try again.',
  )
}

export function update(state: State, vectors: Vectors, offset: number, bytes: Uint8Array): Uint8Array[] {
  const delta = presentBytes(state, vectors, offset, bytes.length)
  gfMulAdd(1, bytes, delta)
  return change(state, offset, delta)
}

/** An update to zeros, whose Δ is the present bytes. */
export function erase(state: State, vectors: Vectors, offset: number, length: number): Uint8Array[] {
  return change(state, offset, presentBytes(state, vectors, offset, length))
}

/** An update of padding and empty slots, which are zeros: Δ is the new bytes. */
export function append(state: State, bytes: Uint8Array): Uint8Array[] {
  if (state.size + bytes.length > state.maxBytes) {
    throw new TallystickError(
      'LIMIT_EXCEEDED',
      `Appending ${bytes.length} bytes to ${state.size} would pass maxBytes, which is ${state.maxBytes}. ` +
        'Disperse the file anew with a larger maxBytes.',
    )
  }
  return change(state, state.size, bytes)
}
