import type { CallOptions } from '../../common/async.js'
import { checkInteger } from '../../common/check.js'
import { alreadyExists, notFound } from '../../common/file-names.js'
import { chunksOf, type Source, withProgress } from '../../common/source.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { faultsOf } from '../columns/survey.js'
import { checkName } from '../records/names.js'
import { recordOf, revisionOf } from '../records/revisions.js'
import { type WriteResult, withChange } from './change.js'
import { freshTokens } from './tokens.js'

export interface PutOptions extends CallOptions {
  /** Replaces an existing file, as its next version. Without this an existing name is an error. */
  readonly overwrite?: boolean
  /** Stores tags as well, so that anyone with a ticket can audit this version and those that edits make from it. */
  readonly public?: boolean
  /** Permission bits to keep with the file, at most 0o777. */
  readonly mode?: number
  /** A modification time to keep with the file, in whole milliseconds since 1970. */
  readonly modifiedMs?: number
}

export interface RemoveResult {
  readonly name: string
  /** The stores that do not know of the removal yet. `gc` and `repair` tell them. */
  readonly faults: readonly StoreReport[]
}

/** The oldest version to retain once `version` exists. */
export function oldestKept(context: Connected, version: number, oldestBefore: number): number {
  return Math.max(oldestBefore, version - context.geometry.keep + 1)
}

export async function put(
  context: Connected,
  name: string,
  data: Source,
  options: PutOptions = {},
): Promise<WriteResult> {
  const { mode, modifiedMs } = options
  if (mode !== undefined) checkInteger('mode', mode, 0, 0o777)
  if (modifiedMs !== undefined) checkInteger('modifiedMs', modifiedMs, 0, Number.MAX_SAFE_INTEGER - 1)
  const chunks = withProgress(chunksOf(data, options.signal), data, options.onProgress)
  return withChange(context, context.keys.fileId(checkName(name)), { signal: options.signal }, async (change) => {
    const { state } = change
    const previous = state?.name === undefined ? undefined : revisionOf(context, recordOf(context, name, state))
    if (previous && options.overwrite !== true) throw alreadyExists(name)
    change.require(context.geometry.dataColumns + 1)
    change.tagged = options.public === true
    if (change.tagged) await change.storeKeyObjects()

    const run = await change.rows.add(chunks)
    const write = await change.rows.finish()
    const extents = run.rows > 0 ? [{ ...write, ...run, slot: 0 }] : []

    const id = change.nextVersion()
    const oldest = oldestKept(context, id.version, previous?.oldest ?? id.version)
    const revision = {
      ...id,
      mode,
      modifiedMs,
      name,
      oldest,
      public: change.tagged,
      nextSlot: run.rows,
      layout: extents,
    }
    const record = await freshTokens(change.fingerprints, revision, extents)
    return change.commitVersion(revision, { tokens: record && { record }, startsAfresh: oldest === id.version })
  })
}

/** Removes every version. It needs no store, so it works when they are full; `gc` then frees the space. */
export async function remove(context: Connected, name: string, options: CallOptions = {}): Promise<RemoveResult> {
  return withChange(context, context.keys.fileId(checkName(name)), { signal: options.signal }, async (change) => {
    if (change.state?.name === undefined) throw notFound(name)
    const id = change.nextVersion()
    const removal = { ...id, name: undefined, oldest: id.version, public: false, nextSlot: 0, layout: [] }
    await change.commit({ revisions: [removal], startsAfresh: true })
    return { name, faults: faultsOf(change.columns) }
  })
}
