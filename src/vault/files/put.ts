import { isUint8Array } from 'node:util/types'
import { stalled } from '../../catalog/commits.js'
import type { CallOptions } from '../../common/async.js'
import { checkInteger } from '../../common/check.js'
import { alreadyExists, notFound } from '../../common/file-names.js'
import { chunksOf, readBelow, type Source, withProgress } from '../../common/source.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { faultsOf } from '../columns/survey.js'
import type { Attributes } from '../format/attributes.js'
import { MAX_TIME_MS } from '../format/attributes.js'
import { packedBelow } from '../format/pack.js'
import type { Batched } from '../packs/batches.js'
import { inBatch } from '../packs/batches.js'
import { inTurn } from '../packs/turns.js'
import { fileInfo } from '../records/file-info.js'
import { checkName } from '../records/names.js'
import type { Original } from '../records/versions.js'
import { exists, hasOwnRows, mayBePacked, mayReplace, oldestKept, pickVersion, stateOf } from '../records/versions.js'
import { type Change, type WriteResult, withChange, writeResult } from '../write/change.js'
import { freshTokens } from './tokens.js'
import { unbatched } from './unbatched.js'

export interface PutOptions extends CallOptions {
  /** Replaces an existing file, as its next version. Without this an existing name is an error. */
  readonly overwrite?: boolean
  /** Stores tags as well, so that anyone with a ticket can audit this version and those that edits make from it. */
  readonly public?: boolean
  /** Permission bits to keep with the file, at most 0o777. */
  readonly mode?: number
  /** A modification time to keep with the file, in whole milliseconds since 1970. Format 1 keeps none before that. */
  readonly modifiedMs?: number
  /** @internal The number and stamp that a copy from another vault keeps. */
  readonly original?: Original
}

/** All of a small file's bytes, or any file's chunks. */
type Content = Uint8Array | AsyncGenerator<Uint8Array>

export interface RemoveResult {
  readonly name: string
  /** The stores that do not know of the removal yet. `gc` and `repair` tell them. */
  readonly faults: readonly StoreReport[]
}

/** The attributes among some options, checked. */
export function checkAttributes({ mode, modifiedMs }: Attributes, maxMode: number): Attributes {
  if (mode !== undefined) checkInteger('mode', mode, 0, maxMode)
  if (modifiedMs !== undefined) checkInteger('modifiedMs', modifiedMs, -MAX_TIME_MS, MAX_TIME_MS)
  return { mode, modifiedMs }
}

function resultOf(name: string, size: number, batched: Batched): WriteResult {
  return writeResult(fileInfo(name, size, batched), batched.faults, batched.published)
}

/** The bytes if they are few enough to pack, and otherwise the same chunks. */
function readIfSmall({ geometry, catalog }: Connected, chunks: AsyncGenerator<Uint8Array>): Promise<Content> | Content {
  return catalog.format === 2 ? readBelow(packedBelow(geometry), chunks) : chunks
}

async function storeInOwnRows(
  change: Change,
  name: string,
  content: Content,
  options: PutOptions,
): Promise<WriteResult> {
  const { context, named } = change
  const previous = exists(named) ? pickVersion(context, name, named) : undefined
  change.require(context.geometry.dataColumns + 1)
  change.tagged = options.public === true
  if (change.tagged) await change.storeKeyObjects()

  const run = await change.rows.add(isUint8Array(content) ? chunksOf(content) : content)
  const write = await change.rows.finish()
  const extents = run.rows > 0 ? [{ ...write, ...run, slot: 0 }] : []

  const id = change.nextVersion(options.original)
  const oldest = oldestKept(context, id.version, previous?.oldest ?? id.version)
  const { mode, modifiedMs = Number.NaN } = options
  const attributes = {
    mode,
    modifiedMs: modifiedMs >= 0 || (modifiedMs < 0 && context.catalog.format === 2) ? modifiedMs : undefined,
  }
  const revision = { ...id, ...attributes, name, oldest, public: change.tagged, nextSlot: run.rows, layout: extents }
  const record = await freshTokens(change.fingerprints, revision, extents)
  return change.commitVersion(revision, {
    tokens: record && { record },
    startsAfresh: oldest === id.version || !hasOwnRows(named),
  })
}

/** Stores the next version of a file that the change holds: in a pack if it can be, and otherwise in rows of its own. */
export async function storeVersion(
  change: Change,
  name: string,
  given: Content,
  options: PutOptions,
): Promise<WriteResult> {
  const { context, named, lease, signal } = change
  if (options.public === true || !mayBePacked(named)) return storeInOwnRows(change, name, given, options)
  const content = isUint8Array(given) ? given : await readIfSmall(context, given)
  if (!isUint8Array(content)) return storeInOwnRows(change, name, content, options)
  const asked = { ...options, id: named.id, name, bytes: content, overwrite: true, lease: lease.id }
  const batched = await inBatch(context, asked, signal)
  if (batched === 'needs lock') throw stalled()
  return resultOf(name, content.length, batched)
}

export async function put(
  context: Connected,
  name: string,
  data: Source,
  options: PutOptions = {},
): Promise<WriteResult> {
  const { signal, overwrite, onProgress, original } = options
  const { mode, modifiedMs } = checkAttributes(options, 0o777)
  const mayPack = context.catalog.format === 2 && options.public !== true
  const atHand = mayPack && isUint8Array(data) && data.length < packedBelow(context.geometry)
  const given = atHand ? data : withProgress(chunksOf(data, signal), data, onProgress)
  const id = context.keys.fileId(checkName(name))
  return inTurn(context, name, signal, async () => {
    // A stream is not begun if the name is taken, so that the caller can still use it.
    if (mayPack && !atHand && overwrite !== true && exists(await stateOf(context, name))) throw alreadyExists(name)
    const content = mayPack && !isUint8Array(given) ? await readIfSmall(context, given) : given
    if (isUint8Array(content)) {
      if (atHand && content.length > 0) onProgress?.({ done: content.length, total: content.length, unit: 'bytes' })
      const batched = await inBatch(
        context,
        { id, name, bytes: content, overwrite, mode, modifiedMs, original },
        signal,
      )
      if (batched !== 'needs lock') return resultOf(name, content.length, batched)
    }
    const storeLocked = (): Promise<WriteResult> =>
      withChange(context, { id, name }, { signal }, (change) => {
        if (!mayReplace(change.named, overwrite, original)) throw alreadyExists(name)
        return storeVersion(change, name, content, options)
      })
    try {
      return await (isUint8Array(data) ? unbatched(context, 'change', signal, storeLocked) : storeLocked())
    } finally {
      if (!isUint8Array(given)) await given.return(undefined)
    }
  })
}

/** Removes every version. It needs no store, so it works when they are full; `gc` then frees the space. */
export async function remove(context: Connected, name: string, { signal }: CallOptions = {}): Promise<RemoveResult> {
  const named = { id: context.keys.fileId(checkName(name)), name }
  const removeLocked = async (change: Change): Promise<RemoveResult> => {
    if (!exists(change.named)) throw notFound(name)
    if (!hasOwnRows(change.named)) {
      const batched = await inBatch(context, { ...named, lease: change.lease.id }, signal)
      if (batched === 'needs lock') throw stalled()
      return { name, faults: batched.faults }
    }
    const id = change.nextVersion()
    const removal = { ...id, name: undefined, oldest: id.version, public: false, nextSlot: 0, layout: [] }
    await change.commit({ revisions: [removal], startsAfresh: true })
    return { name, faults: faultsOf(change.columns) }
  }
  return inTurn(context, name, signal, async () => {
    const batched = context.catalog.format === 2 ? await inBatch(context, named, signal) : 'needs lock'
    return batched === 'needs lock'
      ? unbatched(context, 'change', signal, () => withChange(context, named, { signal }, removeLocked))
      : { name, faults: batched.faults }
  })
}
