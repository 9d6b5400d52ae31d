import { randomBytes } from 'node:crypto'
import { type CallOptions, mapAhead } from '../common/async.js'
import { at, checkBytes, invalid } from '../common/check.js'
import { toHex } from '../common/codec.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { chunksOf, type Source } from '../common/source.js'
import { TAG_BYTES } from '../kernels/bls.js'
import { sampleOf } from './challenge.js'
import { checkSecretKey, type PublicKey, type SecretKey } from './keys.js'
import { fileBlockName, ID_BYTES } from './names.js'
import { checkColumn, type Held, type ProofOptions, proveHeld } from './proof.js'
import { readStatement, signStatement } from './statement.js'

/** Two, so that the next batch is copied while one is tagged. */
export const BATCHES_IN_FLIGHT = 2
/** Keeps the tags of a file, which are returned as one array, below 2 GiB. */
const MAX_FILE_BLOCKS = 2 ** 25

/** How many blocks of each column to tag in one call: a few MiB, and a fraction of a second. */
export function batchBlocks(key: SecretKey, columns = 1): number {
  return Math.ceil(Math.min(1024, (4 << 20) / key.blockBytes) / columns)
}

/** Tags data that does not change. Each batch is the next whole blocks of every column; only the last may be short. */
async function tagBatches(
  key: SecretKey,
  columns: number,
  batches: Iterable<Uint8Array[]> | AsyncIterable<Uint8Array[]>,
  { signal, onProgress }: CallOptions,
): Promise<{ statement: Uint8Array; tags: Uint8Array[] }> {
  const id = randomBytes(ID_BYTES)
  let blocks = 0
  const tagged = mapAhead(batches, BATCHES_IN_FLIGHT, async (batch) => {
    throwIfAborted(signal)
    const { length } = at(batch, 0)
    const names = Array.from({ length: Math.ceil(length / key.blockBytes) }, () => fileBlockName(id, blocks++))
    if (blocks > MAX_FILE_BLOCKS) {
      throw new TallystickError('LIMIT_EXCEEDED', `A file has at most ${MAX_FILE_BLOCKS} blocks. Use larger blocks.`)
    }
    const parts = batch.map((data, column) => ({ column, data }))
    return { length, tags: await key.tag(names, parts) }
  })
  const done: Uint8Array[][] = []
  let bytes = 0
  for await (const { length, tags } of tagged) {
    done.push(tags)
    bytes += length
    onProgress?.({ done: bytes * columns, unit: 'bytes' })
  }
  return {
    statement: signStatement(key, { kind: 'file', id: toHex(id), version: 1, blocks, bytes }),
    tags: Array.from({ length: columns }, (_, column) => Buffer.concat(done.map((tags) => at(tags, column)))),
  }
}

async function* rebatch(chunks: AsyncIterable<Uint8Array>, batchBytes: number): AsyncGenerator<Uint8Array[]> {
  let batch = new Uint8Array(batchBytes)
  let filled = 0
  for await (const chunk of chunks) {
    for (let offset = 0; offset < chunk.length; ) {
      const part = chunk.subarray(offset, offset + batchBytes - filled)
      batch.set(part, filled)
      offset += part.length
      filled += part.length
      if (filled < batchBytes) continue
      yield [batch]
      batch = new Uint8Array(batchBytes)
      filled = 0
    }
  }
  if (filled > 0) yield [batch.subarray(0, filled)]
}

/** Tags a file. Its store needs the statement and the tags, 48 bytes for each block; auditors need the statement. */
export async function tagFile(
  key: SecretKey,
  data: Source,
  options: CallOptions = {},
): Promise<{ statement: Uint8Array; tags: Uint8Array }> {
  const batches = rebatch(chunksOf(data, options.signal), batchBlocks(checkSecretKey(key)) * key.blockBytes)
  const { statement, tags } = await tagBatches(key, 1, batches, options)
  return { statement, tags: at(tags, 0) }
}

/** Tags one equally long array for each column of the key, under one statement. */
export async function tagColumns(
  key: SecretKey,
  columns: readonly Uint8Array[],
  options: CallOptions = {},
): Promise<{ statement: Uint8Array; tags: Uint8Array[] }> {
  if (checkSecretKey(key).columns !== columns?.length || !Array.isArray(columns)) {
    throw invalid('columns', `an array of ${key.columns} Uint8Arrays, one for each column of the key`, columns)
  }
  const { length } = checkBytes('Column 0', columns[0])
  const checked = columns.map((data, column) => checkBytes(`Column ${column}`, data, length))
  const step = batchBlocks(key, key.columns) * key.blockBytes
  function* batches(): Generator<Uint8Array[]> {
    for (let from = 0; from < length; from += step) {
      yield checked.map((data) => new Uint8Array(data.subarray(from, from + step)))
    }
  }
  return tagBatches(key, key.columns, batches(), options)
}

export interface ProveOptions extends ProofOptions {
  /** The owner's key, from the owner. A key that the auditor chose would let it test guesses at the data. */
  readonly publicKey: PublicKey
  readonly statement: Uint8Array
  readonly tags: Uint8Array
  /** The whole file, or a function that reads part of it. */
  readonly data: Uint8Array | ((offset: number, length: number) => Uint8Array | Promise<Uint8Array>)
  /** The default is 0. */
  readonly column?: number
}

/** Answers a challenge for a file, or for one column of it. */
export async function prove(options: ProveOptions): Promise<Uint8Array> {
  const { publicKey, statement, tags, data, challenge } = options
  const file = readStatement(publicKey, statement)
  if (file.kind !== 'file') {
    throw new TallystickError('INVALID_ARGUMENT', 'This statement is for a list. Call prove on its BlockList.')
  }
  checkBytes('tags', tags, file.blocks * TAG_BYTES)
  if (typeof data !== 'function') checkBytes('data', data, file.bytes)
  const sample = sampleOf(challenge, file.blocks)
  const held = sample.indices.map((index): Held => {
    const offset = index * publicKey.blockBytes
    const bytes = Math.min(publicKey.blockBytes, file.bytes - offset)
    return {
      tag: tags.subarray(index * TAG_BYTES, (index + 1) * TAG_BYTES),
      bytes,
      read: () => (typeof data === 'function' ? data(offset, bytes) : data.subarray(offset, offset + bytes)),
    }
  })
  return proveHeld(publicKey, { statement, column: checkColumn(publicKey, options.column), sample, held }, options)
}
