import type { FileState } from '../catalog/records.js'
import { type CallOptions, collect, mapAhead } from '../common/async.js'
import { at } from '../common/check.js'
import { MARKER } from '../stores/store.js'
import type { Context } from './context.js'
import { sumOf } from './format/extents.js'
import { encodeMarker } from './format/marker.js'
import { MANIFESTS, parseManifestName } from './format/objects.js'
import { Inspection } from './inspection.js'
import { type Column, faultsOf } from './io/columns.js'
import { selectFiles } from './names.js'
import { publishPending } from './publish.js'
import { type ByteRange, Faults, fault, faultFrom, type StoreReport } from './reports.js'
import { type Scrubbed, scrubFile } from './scrub.js'

/** Objects to look through for proof that a store with a damaged marker is this vault's. */
const MAX_EVIDENCE = 1000

export interface RepairOptions extends CallOptions {
  /** Files or folders. By default, every file. */
  readonly names?: readonly string[]
}

/** One version that had something wrong. */
export interface FileRepair {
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
}

/** Whether a place holds one of this vault's manifests, or nothing at all but its marker. */
async function isOurs({ context, signal }: Inspection, { store }: Column): Promise<boolean> {
  let seen = 0
  for await (const { name } of store.list(MANIFESTS, { signal })) {
    if (parseManifestName(context.keys, name)) return true
    if (++seen >= MAX_EVIDENCE) return false
  }
  for await (const { name } of store.list('', { signal })) if (name !== MARKER || ++seen >= MAX_EVIDENCE) return false
  return true
}

async function mendMarker(inspection: Inspection, column: Column): Promise<void> {
  const { keys, geometry, settings } = inspection.context
  try {
    if (!(await isOurs(inspection, column))) {
      column.fault = fault(
        column,
        'unreachable',
        "its marker is damaged, and nothing on it shows that it is this vault's",
      )
      return
    }
    const marker = encodeMarker(keys, { ...geometry, column: column.column, placement: settings.placement })
    await column.store.write(MARKER, marker, { signal: inspection.signal })
    column.state = 'online'
    column.fault = undefined
  } catch (error) {
    column.fault = faultFrom(column, error)
  }
}

/** Reads everything that the files have on the stores, and rewrites what is wrong with its original bytes. */
export async function repair(context: Context, options: RepairOptions = {}): Promise<RepairReport> {
  // With no names the records of removals are restored too.
  const files =
    options.names === undefined ? await filesWhere(context, () => true) : await selectFiles(context, options.names)
  return repairFiles(context, files, options)
}

/** The files, removed ones included, whose states pass a test. */
export async function filesWhere(
  context: Context,
  wanted: (state: FileState) => boolean,
): Promise<{ id: string; size: number }[]> {
  const files: { id: string; size: number }[] = []
  for await (const state of context.catalog.states()) if (wanted(state)) files.push({ id: state.id, size: state.size })
  return files
}

export async function repairFiles(
  context: Context,
  selected: readonly { id: string; size: number }[],
  options: CallOptions,
): Promise<RepairReport> {
  const inspection = await Inspection.begin(context, options)
  const found = new Faults().add(...faultsOf(inspection.columns))
  for (const column of inspection.columns) if (column.state === 'damaged') await mendMarker(inspection, column)
  // After the markers, since a store with a damaged one takes no manifest.
  const left = new Faults().add(...(await publishPending(context, options.signal)))

  const total = sumOf(selected, 'size')
  let done = 0
  const advance = (bytes: number): void => {
    done = Math.min(total, done + bytes)
    options.onProgress?.({ done, total, unit: 'bytes' })
  }
  const files: FileRepair[] = []
  await inspection.inBatches(selected, async (states, confirm) => {
    const results: Scrubbed[][] = await collect(
      mapAhead(states, 4, (file) => scrubFile(inspection, file, true, advance)),
    )
    const doomed = states.filter((_, index) => at(results, index).some(({ lost }) => lost.length > 0))
    if (doomed.length > 0) await confirm(doomed)
    for (const { revision, verdict, lost } of results.flat()) {
      const faults = verdict.left.list()
      found.add(...verdict.found.list())
      left.add(...faults)
      if (revision.name === undefined || verdict.found.list().length + lost.length === 0) continue
      files.push({
        name: revision.name,
        version: revision.version,
        ok: faults.length + lost.length === 0,
        faults,
        lost,
      })
    }
    const remaining = results.map((versions) =>
      new Faults().add(...versions.flatMap(({ verdict }) => verdict.left.list())),
    )
    await context.catalog.health.recordFiles(
      states.map((file, index) => ({
        id: file.id,
        findings: inspection.findings(file, at(remaining, index).list(), true),
      })),
    )
  })

  left.add(...faultsOf(inspection.columns))
  return {
    ok: left.list().length === 0 && files.every(({ ok }) => ok),
    stores: left.over(inspection.columns),
    repaired: found.list().filter(({ column }) => !left.get(column)),
    files: files.sort((a, b) => Buffer.compare(Buffer.from(a.name), Buffer.from(b.name)) || a.version - b.version),
    bytesMoved: inspection.bytesMoved,
  }
}
