import type { Observation } from '../catalog/health.js'
import type { FileState, RevisionRecord } from '../catalog/records.js'
import { type CallOptions, collect, ignore, mapAhead } from '../common/async.js'
import { at, checkInteger } from '../common/check.js'
import { detectionProbability } from '../protocol/detection.js'
import type { Context } from './context.js'
import { sumOf } from './format/extents.js'
import { Inspection } from './inspection.js'
import { faultsOf } from './io/columns.js'
import { selectFiles } from './names.js'
import { type ByteRange, EARLIER_DAMAGE, Faults, fault, type StoreReport } from './reports.js'
import { type Scrubbed, scrubFile } from './scrub.js'
import { type Subject, spotCheck, subjectOf } from './spot-check.js'

const MAX_ROUNDS = 10_000
/** The damage that reports state their odds for. */
const DAMAGED_FRACTION = 0.01

export interface AuditOptions extends CallOptions {
  /** Files or folders. By default, every file. */
  readonly names?: readonly string[]
  /** Independent spot checks of each file. Default 1. */
  readonly rounds?: number
  /** Reads every block, fingerprint and manifest instead. */
  readonly full?: boolean
}

/** One retained version of one file. */
export interface FileAudit {
  readonly name: string
  readonly version: number
  readonly ok: boolean
  /** The stores that failed for this version. */
  readonly faults: readonly StoreReport[]
  /** The chance that damage to 1% of one store's blocks of it would have been found. */
  readonly detectionProbability: number
  /** Whether wrong responses formed a codeword, which takes more than k stores acting together. */
  readonly collusion: boolean
  /** The bytes that cannot be restored from the stores that answered. Only reading every block finds these. */
  readonly lost: readonly ByteRange[]
}

export interface AuditReport {
  readonly ok: boolean
  readonly full: boolean
  /** In column order. */
  readonly stores: readonly StoreReport[]
  readonly files: readonly FileAudit[]
  readonly bytesMoved: number
  /** The lowest among the files. */
  readonly detectionProbability: number
}

function fromScrub({ revision, verdict, lost }: Scrubbed): FileAudit {
  const faults = verdict.found.list()
  const ok = faults.length === 0 && lost.length === 0
  return {
    name: revision.name ?? '',
    version: revision.version,
    ok,
    faults,
    detectionProbability: 1,
    collusion: false,
    lost,
  }
}

function fromSpotChecks(inspection: Inspection, record: RevisionRecord, subject: Subject, rounds: number): FileAudit {
  // A sample could miss a small write that a store is known to lack.
  for (const column of record.incomplete.map((number) => at(inspection.columns, number))) {
    subject.faults.add(column.fault ?? fault(column, 'missing', 'it missed a write'))
  }
  const { revision, sampledRows, collusion } = subject
  const faults = subject.faults.list()
  const everyRow = sampledRows === rounds * sumOf(subject.extents, 'rows')
  const odds = everyRow ? 1 : detectionProbability(sampledRows, DAMAGED_FRACTION)
  const ok = faults.length === 0
  return {
    name: revision.name ?? '',
    version: revision.version,
    ok,
    faults,
    detectionProbability: odds,
    collusion,
    lost: [],
  }
}

async function auditBySamples(
  inspection: Inspection,
  files: readonly FileState[],
  rounds: number,
): Promise<FileAudit[][]> {
  const { context } = inspection
  const subjects = new Map<RevisionRecord, Subject>()
  for (const record of files.flatMap(({ revisions }) => revisions)) {
    subjects.set(record, await subjectOf(context, record))
  }
  for (let round = 0; round < rounds; round++) await spotCheck(inspection, [...subjects.values()])

  const byFile = new Map(files.map(({ id }): [string, FileAudit[]] => [id, []]))
  for (const [record, subject] of subjects) {
    // An empty file has no rows to sample, and only its manifest to read.
    const audits =
      subject.tokenless || subject.extents.length === 0
        ? (await scrubFile(inspection, { revisions: [record] }, false, ignore)).map(fromScrub)
        : [fromSpotChecks(inspection, record, subject, rounds)]
    byFile.get(record.file)?.push(...audits)
  }
  return [...byFile.values()]
}

/**
 * What an audit adds to the record of a file. A sample cannot show that earlier damage is gone. But a file so small that
 * its sample held every row costs little more to read in full, which can.
 */
async function observe(
  inspection: Inspection,
  file: FileState,
  versions: readonly FileAudit[],
  full: boolean,
): Promise<Observation> {
  const faults = new Faults().add(...versions.flatMap((version) => version.faults))
  if (full) return inspection.observe(file, faults.list(), faults.list())
  const unexplained = file.findings.some(({ column }) => !faults.get(column))
  if (!unexplained || versions.some((version) => version.detectionProbability < 1)) {
    return inspection.observe(file, faults.list())
  }
  const scrubbed = await scrubFile(inspection, file, false, ignore)
  return inspection.observe(
    file,
    faults.list(),
    scrubbed.flatMap(({ verdict }) => verdict.found.list()),
  )
}

/** Adds the damage that earlier calls saw, which stands until it is found healed. The newest version carries it. */
function withKnownDamage(
  { columns }: Inspection,
  file: FileState,
  { cleared = [] }: Observation,
  versions: readonly FileAudit[],
): readonly FileAudit[] {
  const foundNow = (column: number): boolean =>
    versions.some(({ faults }) => faults.some((report) => report.column === column))
  const known = file.findings
    .filter(({ column }) => !cleared.includes(column) && !foundNow(column))
    .map(({ column, status }) => fault(at(columns, column), status, EARLIER_DAMAGE))
  const newest = versions.at(-1)
  if (!newest || known.length === 0) return versions
  return versions.with(-1, { ...newest, ok: false, faults: new Faults().add(...newest.faults, ...known).list() })
}

/** Checks the stores' copies of every retained version of the files. Damage is a result, not an exception. */
export async function audit(context: Context, options: AuditOptions = {}): Promise<AuditReport> {
  return auditFiles(context, await selectFiles(context, options.names), options)
}

export async function auditFiles(
  context: Context,
  selected: readonly { id: string; size: number }[],
  options: AuditOptions,
): Promise<AuditReport> {
  const { rounds = 1, onProgress } = options
  const full = options.full === true
  checkInteger('rounds', rounds, 1, MAX_ROUNDS)
  const inspection = await Inspection.begin(context, options, full)
  const total = full ? sumOf(selected, 'size') : selected.length
  let done = 0
  const advance = (amount: number): void => {
    done = Math.min(total, done + amount)
    onProgress?.({ done, total, unit: full ? 'bytes' : 'files' })
  }

  const files: FileAudit[] = []
  await inspection.inBatches(selected, async (states, confirm) => {
    const live = states.filter((state) => state.name !== undefined)
    const audits = full
      ? await collect(
          mapAhead(live, 4, async (file) => (await scrubFile(inspection, file, false, advance)).map(fromScrub)),
        )
      : await auditBySamples(inspection, live, rounds)
    const isDoomed = ({ faults }: FileAudit): boolean =>
      faults.length > context.geometry.parityColumns && faults.some(({ status }) => status === 'missing')
    if (audits.flat().some(({ ok }) => !ok)) await confirm(live.filter((_, index) => at(audits, index).some(isDoomed)))
    const observations = await collect(
      mapAhead(live.entries(), 4, ([index, file]) => observe(inspection, file, at(audits, index), full)),
    )
    await context.catalog.health.recordFiles(observations)
    for (const [index, file] of live.entries()) {
      files.push(...withKnownDamage(inspection, file, at(observations, index), at(audits, index)))
    }
    if (!full) advance(states.length)
  })

  const faults = new Faults().add(...faultsOf(inspection.columns))
  for (const file of files) faults.add(...file.faults)
  const stores = faults.over(inspection.columns)
  await context.catalog.health.recordStores(stores.map(({ location, status }) => ({ location, ok: status === 'ok' })))
  return {
    ok: faults.list().length === 0 && files.every(({ ok }) => ok),
    full,
    stores,
    files,
    bytesMoved: inspection.bytesMoved,
    detectionProbability: files.reduce((least, file) => Math.min(least, file.detectionProbability), 1),
  }
}
