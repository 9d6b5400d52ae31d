import type { Observation } from '../../catalog/health.js'
import type { FileState } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { isChunkPack } from '../../catalog/shelved.js'
import { type CallOptions, collect, ignore, mapAhead } from '../../common/async.js'
import { at } from '../../common/check.js'
import { codeOf } from '../../common/errors.js'
import { sumOf } from '../../common/numbers.js'
import type { ByteRange } from '../../common/ranges.js'
import { Faults, type StoreReport } from '../../stores/faults.js'
import { MARKER } from '../../stores/store.js'
import { ChunkPacksOutcome } from '../audit/chunk-packs.js'
import { Inspection } from '../audit/inspection.js'
import { byNameAndVersion, outcomesIn } from '../audit/pack-damage.js'
import { type Scrubbed, scrubFile } from '../audit/scrub.js'
import { scrubDeposit } from '../audit/scrub-objects.js'
import type { Connected } from '../columns/store-list.js'
import { faultsOf, sound } from '../columns/survey.js'
import { compactFile, OBSTACLES } from '../files/compact.js'
import { publishPending } from '../manifests/publish.js'
import { withLease } from '../records/lease.js'
import { filesWhere } from '../records/listing.js'
import { membersOf } from '../records/pack-records.js'
import type { Selection } from '../records/selection.js'
import { selectFiles } from '../records/selection.js'
import { mendMarkers } from './mend-markers.js'

export interface RepairOptions extends CallOptions {
  /** Files or folders. By default, every file. */
  readonly names?: readonly string[]
}

/** One version that had something wrong. */
export interface FileRepair {
  /** As in an audit's report. */
  readonly snapshot?: string
  readonly name: string
  readonly version: number
  /** Whether it is now whole on every store. */
  readonly ok: boolean
  /** The stores on which it is still not. */
  readonly faults: readonly StoreReport[]
  /** The bytes that cannot be restored from the stores that answered. */
  readonly lost: readonly ByteRange[]
}

export interface RepairReport {
  /** Whether everything is now whole on every store. */
  readonly ok: boolean
  /** How the stores stand afterwards, in column order. */
  readonly stores: readonly StoreReport[]
  /** What had been wrong with the stores that are now whole. */
  readonly repaired: readonly StoreReport[]
  readonly files: readonly FileRepair[]
  readonly bytesMoved: number
  /** The calls made to all stores together. */
  readonly requests: number
}

/** Reads everything that the files have on the stores, and rewrites what is wrong with its original bytes. */
export async function repair(context: Connected, options: RepairOptions = {}): Promise<RepairReport> {
  // With no names the records of removals are restored too.
  const { names } = options
  const selection =
    names === undefined ? { files: await filesWhere(context, () => true) } : await selectFiles(context, names)
  return repairFiles(context, selection, options)
}

/** What repairing one file came to. `file` is the state that `versions` are of. */
interface Mended {
  readonly file: FileState
  readonly versions: readonly Scrubbed[]
}

/**
 * A tag covers eight rows and must never be made for other bytes than their original ones. So once one of the rows is
 * lost, even if no version uses it any more, the only way to good tags is to move the live rows to a new write.
 */
async function retag(inspection: Inspection, mended: Mended): Promise<Mended> {
  const { context, signal } = inspection
  const { file, versions } = mended
  if (!versions.some(({ untaggable }) => untaggable) || versions.some(({ lost }) => lost.length > 0)) return mended
  try {
    await compactFile(context, file, signal)
  } catch (error) {
    if (!OBSTACLES.has(codeOf(error) ?? '')) throw error
    return mended
  }
  return withLease(context, async (lease) => {
    const [moved = file] = await lease.pin([file.id])
    const again = await scrubFile(inspection, moved, true, ignore)
    for (const { revision, verdict } of again) {
      const before = versions.find((version) => version.revision.stamp === revision.stamp)
      verdict.found.add(...(before?.verdict.found.list() ?? []))
    }
    return { file: moved, versions: again }
  })
}

function observationOf(inspection: Inspection, { file, versions }: Mended): Observation {
  const left = new Faults().add(...versions.flatMap(({ verdict }) => verdict.left.list())).list()
  return inspection.observe(file, left, true)
}

export async function repairFiles(
  context: Connected,
  { files: selected, includes }: Selection,
  options: CallOptions,
  handover?: Inspection['handover'],
): Promise<RepairReport> {
  const inspection = await Inspection.begin(context, options, true)
  inspection.handover = handover
  const found = new Faults().add(...faultsOf(inspection.columns))
  await mendMarkers(inspection)
  // After the markers, since a store with a damaged one takes no manifest.
  const left = new Faults().add(...(await publishPending(context, options.signal)))
  left.add(...(await Promise.all(sound(inspection.columns).map((column) => inspection.persist(column, MARKER)))))
  const deposit = await scrubDeposit(inspection, true)
  found.add(...deposit.found.list())
  left.add(...deposit.left.list())

  const total = sumOf(selected, 'size')
  let done = 0
  const advance = (bytes: number): void => {
    done = Math.min(total, done + bytes)
    options.onProgress?.({ done, total, unit: 'bytes' })
  }
  const files: FileRepair[] = []
  const ofChunks = new ChunkPacksOutcome()
  await inspection.inBatches(selected, async (states, confirm) => {
    const results: Scrubbed[][] = await collect(
      mapAhead(states, 4, (file) => scrubFile(inspection, file, true, advance)),
    )
    const doomed = states.filter((_, index) => at(results, index).some(({ lost }) => lost.length > 0))
    if (results.flat().some(({ verdict, lost }) => verdict.found.list().length + lost.length > 0)) await confirm(doomed)
    const mended: Mended[] = []
    for (const [index, file] of states.entries())
      mended.push(await retag(inspection, { file, versions: at(results, index) }))
    for (const { revision, verdict, lost, damagedRows } of mended.flatMap(({ versions }) => versions)) {
      const faults = verdict.left.list()
      found.add(...verdict.found.list())
      left.add(...faults)
      if (revision.name === undefined || verdict.found.list().length + lost.length === 0) continue
      if (isChunkPack(revision)) {
        ofChunks.add(revision.file, { faults, lost })
        continue
      }
      if (isPack(revision)) {
        const { entries } = await membersOf(context, revision, includes)
        const before = outcomesIn(context.geometry, entries, { faults: verdict.found.list(), lost }, damagedRows)
        const now = outcomesIn(context.geometry, entries, { faults, lost }, damagedRows)
        files.push(...now.filter((_, index) => !at(before, index).ok))
        continue
      }
      files.push({
        name: revision.name,
        version: revision.version,
        ok: faults.length + lost.length === 0,
        faults,
        lost,
      })
    }
    await context.catalog.health.recordFiles(mended.map((file) => observationOf(inspection, file)))
  })

  left.add(...faultsOf(inspection.columns))
  files.push(...ofChunks.list())
  return ofChunks.noteIn({
    ok: left.list().length === 0 && files.every(({ ok }) => ok),
    stores: left.over(inspection.columns),
    repaired: found.list().filter(({ column }) => !left.get(column)),
    files: files.sort(byNameAndVersion),
    ...inspection.traffic,
  })
}
