import { randomBytes } from 'node:crypto'
import type { Committed } from '../../catalog/commits.js'
import type { Named } from '../../catalog/entries.js'
import type { BatchChange, Contended } from '../../catalog/packs.js'
import { PACK_VERSION } from '../../catalog/records.js'
import { sumOf } from '../../common/numbers.js'
import { chunksOf } from '../../common/source.js'
import { ID_BYTES } from '../../stores/vault-objects.js'
import type { Connected } from '../columns/store-list.js'
import type { Secrets } from '../format/keys.js'
import type { Layout } from '../format/layout.js'
import { sealManifest } from '../format/manifest.js'
import {
  type Contents,
  entryRecord,
  packId,
  packManifestStart,
  packName,
  sealContents,
  totalOf,
} from '../format/pack.js'
import { sizeOf } from '../records/revisions.js'
import { type Change, withChange } from '../write/change.js'

/** A file up to this size is not laid across two rows, since reading both would cost far more than the gap does. */
const UNSPLIT_BYTES = 512

/** What a batch comes to, once it has seen its files' states. */
export interface Decision extends Contents, Pick<BatchChange, 'oldEntries' | 'oldRemovals' | 'absorbed'> {
  /** The newest stamp of the packs that these things move from. The new pack's is later, whatever the clock says. */
  readonly afterStamp?: number
}

/**
 * The records of a pack. One that has only new removals is recorded as a removal is, without a name, so that gc frees
 * space before the stores have its manifest. Removals that are `moving` must reach the stores before their old packs go.
 */
export function packRecords(
  { keys, geometry }: Secrets,
  { id, stamp, layout }: { readonly id: string; readonly stamp: number; readonly layout: Layout },
  contents: Contents,
  incomplete: readonly number[],
  moving = false,
): Required<Committed> {
  const key = { file: id, version: PACK_VERSION, stamp, generation: 0 }
  const sealed = sealContents(keys, key, contents)
  const name = moving || contents.entries.length > 0 || layout.length > 0 ? packName(id) : undefined
  const fields = {
    name,
    oldest: PACK_VERSION,
    public: false,
    nextSlot: sumOf(layout, 'rows'),
    layout,
    coding: geometry,
  }
  const revision = { ...key, ...fields, contentsBytes: sealed.length }
  return {
    head: { id, name, version: PACK_VERSION, stamp, size: sizeOf(revision) },
    revisions: [
      { ...key, published: false, incomplete: name ? incomplete : [], manifest: sealManifest(keys, revision) },
    ],
    pages: [],
    contents: { sealed, total: totalOf(contents) },
  }
}

/** One new pack, from its rows to its manifest. */
export class PackWriter {
  readonly change: Change
  #layout: Layout = []

  constructor(change: Change) {
    this.change = change
  }

  /** Makes some files' bytes durable, end to end. Gives where each begins. */
  async write(files: readonly Uint8Array[]): Promise<number[]> {
    const { rows, context } = this.change
    const { rowBytes } = context.geometry
    let end = 0
    const starts = files.map(({ length }) => {
      const room = rowBytes - (end % rowBytes)
      const start = length > room && length <= UNSPLIT_BYTES ? end + room : end
      end = start + length
      return start
    })
    const joined = new Uint8Array(end)
    for (const [index, bytes] of files.entries()) if (bytes.length > 0) joined.set(bytes, starts[index])
    const run = await rows.add(chunksOf(joined))
    const write = await rows.finish()
    this.#layout = run.rows > 0 ? [{ ...write, ...run, slot: 0 }] : []
    return starts
  }

  /** Commits what `decide` makes of the files' states, unless that is nothing. Says whether the manifest has a quorum. */
  commit(
    files: readonly Named[],
    decide: (states: readonly Contended[]) => Decision,
    moving = false,
  ): Promise<boolean> {
    const { context, file: id, lease } = this.change
    return this.change.commitBy(async (lacking, placement) => {
      let pack: Required<Committed> | undefined
      const changeFrom = (states: readonly Contended[]): BatchChange | undefined => {
        const decision = decide(states)
        pack = undefined
        if (decision.entries.length + decision.removals.length === 0) return undefined
        const stamp = Math.max(Date.now(), 1 + (decision.afterStamp ?? 0))
        pack = packRecords(context, { id, stamp, layout: this.#layout }, decision, lacking, moving)
        const entries = decision.entries.map((entry) => entryRecord(context.keys, entry, id))
        return { ...decision, pack, entries, removals: decision.removals.map((removal) => ({ ...removal, pack: id })) }
      }
      if (!(await context.catalog.packs.commit({ lease: lease.id, placement, files, moving, decide: changeFrom })))
        return false
      const { revisions = [], contents } = pack ?? {}
      return revisions.map((record) => [
        record,
        Buffer.concat([packManifestStart(record.manifest), contents?.sealed ?? new Uint8Array()]),
      ])
    })
  }
}

export function withPack<T>(
  context: Connected,
  signal: AbortSignal | undefined,
  work: (pack: PackWriter) => Promise<T>,
): Promise<T> {
  const id = packId(context.keys, randomBytes(ID_BYTES))
  return withChange(context, { id, name: undefined }, { signal }, (change) => work(new PackWriter(change)))
}
