import { setMaxListeners } from 'node:events'
import { at } from '../common/check.js'
import { codeOf, throwIfAborted } from '../common/errors.js'
import { type BlockReads, type Gathered, isRemote, type Store, type StoreOptions } from './store.js'

const MAX_READS = 32
const MAX_RUN_BYTES = 1 << 20
/** At list prices, a request to a bucket costs as much as 4,400 bytes out of it. A smaller gap is cheaper to read. */
const MAX_GAP_BYTES = 4096
/** But a gap is not read for the sake of a piece that is this many times smaller, which would slow a home link. */
const MAX_GAP_RATIO = 64

type Size = Gathered['sizes'][number]

/** Pieces of one size to read from some objects. */
export interface Wanted {
  readonly reads: readonly BlockReads[]
  readonly blockBytes: number
}

interface Piece {
  readonly offset: number
  readonly into: Uint8Array
}

/** Neighbouring pieces of one object, which are read in one call. */
interface Run {
  readonly object: number
  readonly start: number
  end: number
  readonly pieces: Piece[]
}

function* runsOf(objects: readonly Piece[][], acrossGaps: boolean): Generator<Run> {
  for (const [object, pieces] of objects.entries()) {
    pieces.sort((a, b) => a.offset - b.offset)
    const start = pieces[0]?.offset ?? 0
    let run: Run = { object, start, end: start, pieces: [] }
    for (const piece of pieces) {
      const gap = acrossGaps ? Math.min(MAX_GAP_BYTES, MAX_GAP_RATIO * piece.into.length) : 0
      if (piece.offset > run.end + gap || piece.offset - run.start >= MAX_RUN_BYTES) {
        yield run
        run = { object, start: piece.offset, end: piece.offset, pieces: [] }
      }
      run.end = Math.max(run.end, piece.offset + piece.into.length)
      run.pieces.push(piece)
    }
    yield run
  }
}

async function readRun(
  store: Store,
  name: string,
  start: number,
  into: Uint8Array,
  options: StoreOptions,
): Promise<Size> {
  try {
    const size = await store.read(name, start, into, options)
    if (size === undefined) return 'missing'
    return Number.isSafeInteger(size) && size >= 0 ? size : 'unreadable'
  } catch (error) {
    if (codeOf(error) === 'STORE_FAULT') return 'unreadable'
    throw error
  }
}

/** Fills each object's pieces, and gives the objects' sizes. */
async function readPieces(
  store: Store,
  names: readonly string[],
  objects: readonly Piece[][],
  options: StoreOptions | undefined,
): Promise<Size[]> {
  const sizes: Size[] = []
  const runs = runsOf(objects, isRemote(store))
  const controller = new AbortController()
  const { signal } = controller
  const stop = (): void => controller.abort(options?.signal?.reason)
  const work = async (): Promise<void> => {
    for (const run of runs) {
      throwIfAborted(signal)
      if (typeof sizes[run.object] === 'string') continue
      const bytes = new Uint8Array(run.end - run.start)
      const size = await readRun(store, at(names, run.object), run.start, bytes, { signal })
      const known = sizes[run.object] ?? size
      if (typeof known === 'string') sizes[run.object] = known
      else sizes[run.object] = typeof size === 'string' || size === known ? size : 'unreadable'
      for (const { offset, into } of run.pieces) {
        if (typeof size === 'string' || offset + into.length > size) break
        into.set(bytes.subarray(offset - run.start, offset - run.start + into.length))
      }
    }
  }
  setMaxListeners(0, signal)
  options?.signal?.addEventListener('abort', stop)
  try {
    await Promise.all(Array.from({ length: MAX_READS }, work))
  } catch (error) {
    stop()
    throw error
  } finally {
    options?.signal?.removeEventListener('abort', stop)
  }
  return sizes
}

/** `gatherBlocks` for pieces of several sizes. Every one of `kinds` names the same objects, in the same order. */
export async function gatherPieces(
  store: Store,
  kinds: readonly Wanted[],
  options?: StoreOptions,
): Promise<Gathered[]> {
  throwIfAborted(options?.signal)
  const gather = store.gather?.bind(store)
  if (gather) return Promise.all(kinds.map(({ reads, blockBytes }) => gather(reads, blockBytes, options)))
  const names = at(kinds, 0).reads.map(({ name }) => name)
  const objects = names.map((): Piece[] => [])
  const outputs = kinds.map(({ reads, blockBytes }) => {
    const blocks = new Uint8Array(reads.reduce((count, { offsets }) => count + offsets.length, 0) * blockBytes)
    let end = 0
    for (const [object, { offsets }] of reads.entries()) {
      for (const offset of offsets) {
        at(objects, object).push({ offset, into: blocks.subarray(end, end + blockBytes) })
        end += blockBytes
      }
    }
    return blocks
  })
  const sizes = await readPieces(store, names, objects, options)
  return outputs.map((blocks) => ({ sizes, blocks }))
}

/** Reads scattered blocks in as few calls as the store allows. Throws if the store cannot be reached. */
export async function gatherBlocks(
  store: Store,
  reads: readonly BlockReads[],
  blockBytes: number,
  options?: StoreOptions,
): Promise<Gathered> {
  return at(await gatherPieces(store, [{ reads, blockBytes }], options), 0)
}
