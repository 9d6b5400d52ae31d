import type { EntryRecord } from '../../catalog/entries.js'
import type { Observation } from '../../catalog/health.js'
import type { FileState, RevisionRecord } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { isChunkPack } from '../../catalog/shelved.js'
import { collect, ignore, mapAhead } from '../../common/async.js'
import { at, checkInteger, invalid } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { sumOf } from '../../common/numbers.js'
import { detectionProbability } from '../../protocol/detection.js'
import { Faults, fault } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { packRevision } from '../packs/reads.js'
import { EARLIER_DAMAGE } from '../records/findings.js'
import { membersOf } from '../records/pack-records.js'
import type { Selection } from '../records/selection.js'
import { selectFiles } from '../records/selection.js'
import { ChunkPacksOutcome, sampleAcross } from './chunk-packs.js'
import { announceCost } from './estimate.js'
import { Inspection } from './inspection.js'
import { byNameAndVersion, type DamagedRows, outcomesIn } from './pack-damage.js'
import { quickAudit } from './quick.js'
import { type AuditOptions, type AuditReport, conclude, type FileAudit } from './report.js'
import { DAMAGED_FRACTION, SAMPLE_ROWS } from './sample.js'
import { type Scrubbed, scrubFile } from './scrub.js'
import { type Subject, spotCheck, subjectOf } from './spot-check.js'

const MAX_ROUNDS = 10_000

/** The audit of a version or a pack. */
interface Judged extends FileAudit {
  readonly damagedRows?: DamagedRows
}

/** The files in question in each pack, by the pack's id. */
type Members = ReadonlyMap<string, readonly EntryRecord[]>

function fromScrub({ revision, verdict, lost, damagedRows }: Scrubbed): Judged {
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
    damagedRows,
  }
}

function fromSpotChecks(inspection: Inspection, record: RevisionRecord, subject: Subject, rounds: number): Judged {
  // A sample could miss a small write that a store is known to lack.
  for (const column of record.incomplete.map((number) => at(inspection.columns, number))) {
    subject.faults.add(column.fault ?? fault(column, 'missing', 'it missed a write'))
    subject.pack?.damaged.add(column.column)
  }
  const { revision, sampledRows, collusion } = subject
  const faults = subject.faults.list()
  const everyRow = subject.pack || sampledRows === rounds * sumOf(subject.extents, 'rows')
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
    damagedRows: subject.pack?.damaged,
  }
}

async function auditBySamples(
  inspection: Inspection,
  files: readonly FileState[],
  members: Members,
  samples: readonly ReadonlyMap<string, readonly number[]>[],
): Promise<Judged[][]> {
  const rounds = samples.length
  const { context } = inspection
  const subjects = new Map<RevisionRecord, Subject>()
  for (const record of files.flatMap(({ revisions }) => revisions)) {
    subjects.set(record, await subjectOf(context, record, members.get(record.file)))
  }
  for (const sample of samples) {
    for (const [{ file }, subject] of subjects) subject.share = sample.get(file)
    await spotCheck(inspection, [...subjects.values()])
  }

  const byFile = new Map(files.map(({ id }): [string, Judged[]] => [id, []]))
  for (const [record, subject] of subjects) {
    // An empty file has no rows to sample, and only its manifest to read.
    const audits =
      subject.extents.length === 0
        ? (await scrubFile(inspection, { revisions: [record] }, false, ignore)).map(fromScrub)
        : [fromSpotChecks(inspection, record, subject, rounds)]
    byFile.get(record.file)?.push(...audits)
  }
  return [...byFile.values()]
}

/** The audits of one file's versions, and whether every byte of them was read. */
interface Checked {
  readonly file: FileState
  readonly versions: readonly Judged[]
  readonly inFull: boolean
}

function faultsIn(versions: readonly FileAudit[]): Faults {
  return new Faults().add(...versions.flatMap(({ faults }) => faults))
}

async function readInFull(inspection: Inspection, file: FileState, onBytes: (bytes: number) => void): Promise<Checked> {
  return { file, versions: (await scrubFile(inspection, file, false, onBytes)).map(fromScrub), inFull: true }
}

/**
 * A sample cannot show that earlier damage is gone. But a file so small that its sample held every row costs little
 * more to read in full, which can.
 */
async function settleEarlierDamage(
  inspection: Inspection,
  file: FileState,
  sampled: readonly Judged[],
): Promise<Checked> {
  const found = faultsIn(sampled)
  if (file.findings.every(({ column }) => found.get(column)) || sampled.some((each) => each.detectionProbability < 1)) {
    return { file, versions: sampled, inFull: false }
  }
  const versions = (await readInFull(inspection, file, ignore)).versions.map((read, index) => {
    const { ok, collusion } = at(sampled, index)
    return { ...read, ok: ok && read.ok, collusion, faults: faultsIn([at(sampled, index), read]).list() }
  })
  return { file, versions, inFull: true }
}

/** Adds the damage that earlier calls saw, which stands until it is found healed. The newest version carries it. */
function withKnownDamage(
  { columns }: Inspection,
  file: FileState,
  { cleared = [] }: Observation,
  versions: readonly Judged[],
): readonly Judged[] {
  const found = faultsIn(versions)
  const known = file.findings
    .filter(({ column }) => !cleared.includes(column) && !found.get(column))
    .map(({ column, status }) => fault(at(columns, column), status, EARLIER_DAMAGE))
  const newest = versions.at(-1)
  if (!newest || known.length === 0) return versions
  return versions.with(-1, { ...newest, ok: false, faults: new Faults().add(...newest.faults, ...known).list() })
}

/** Checks the stores' copies of every retained version of the files. Damage is a result, not an exception. */
export async function audit(context: Connected, options: AuditOptions = {}): Promise<AuditReport> {
  const { names, rounds = 1, quick = false, full, onEstimate, signal } = options
  checkInteger('rounds', rounds, 1, MAX_ROUNDS)
  if (typeof quick !== 'boolean') throw invalid('quick', 'true or false', quick)
  if (quick && full) throw new TallystickError('INVALID_ARGUMENT', 'An audit is either quick or full, not both.')
  if (quick) return (await quickAudit(context, options)).report
  const selected = await selectFiles(context, names)
  if (onEstimate && !full) await announceCost(context, selected.files, { rounds, full: false, signal, onEstimate })
  return auditFiles(context, selected, options)
}

export async function auditFiles(
  context: Connected,
  { files: selected, includes }: Selection,
  options: AuditOptions,
): Promise<AuditReport> {
  const { rounds = 1, onProgress } = options
  const full = options.full === true
  const inspection = await Inspection.begin(context, options, full)
  const counts = new Map(selected.map(({ id, count = 1 }) => [id, count]))
  const total = full ? sumOf(selected, 'size') : selected.reduce((sum, { count = 1 }) => sum + count, 0)
  let done = 0
  const advance = (amount: number): void => {
    done = Math.min(total, done + amount)
    onProgress?.({ done, total, unit: full ? 'bytes' : 'files' })
  }

  const files: FileAudit[] = []
  const ofPacks = new Faults()
  const ofChunks = new ChunkPacksOutcome()
  const chunks = selected.filter((file) => file.chunks)
  const samples = Array.from({ length: rounds }, () => sampleAcross(context.geometry, chunks))
  await inspection.inBatches(selected, async (states, confirm) => {
    const live = states.filter((state) => state.name !== undefined)
    const members = new Map<string, readonly EntryRecord[]>()
    for (const pack of live.filter(isPack))
      members.set(pack.id, (await membersOf(context, packRevision(context, pack), includes)).entries)
    const sampled = full ? [] : await auditBySamples(inspection, live, members, samples)
    const checked = await collect(
      mapAhead(live.entries(), 4, ([index, file]) =>
        full ? readInFull(inspection, file, advance) : settleEarlierDamage(inspection, file, at(sampled, index)),
      ),
    )
    const isDoomed = ({ faults }: FileAudit): boolean => inspection.isDoomed(faults)
    if (checked.some(({ versions }) => versions.some(({ ok }) => !ok))) {
      await confirm(checked.filter(({ versions }) => versions.some(isDoomed)).map(({ file }) => file))
    }
    const observations = checked.map(({ file, versions, inFull }) => {
      const observation = inspection.observe(file, faultsIn(versions).list(), inFull)
      // A pack stays due if only some of its files were looked at.
      return includes && isPack(file) && !inFull ? { ...observation, audited: false } : observation
    })
    await context.catalog.health.recordFiles(observations)
    for (const [index, { file, versions }] of checked.entries()) {
      const inPack = members.get(file.id)
      for (const { damagedRows, ...version } of withKnownDamage(inspection, file, at(observations, index), versions)) {
        if (isChunkPack(file)) ofChunks.add(file.id, version)
        else if (!inPack) files.push(version)
        else {
          ofPacks.add(...version.faults)
          for (const { name, version: number, ok, faults, lost } of outcomesIn(
            context.geometry,
            inPack,
            version,
            damagedRows,
          )) {
            files.push({
              name,
              version: number,
              ok,
              faults,
              detectionProbability: 1,
              collusion: version.collusion && !ok,
              lost,
            })
          }
        }
      }
    }
    if (!full) advance(states.reduce((sum, { id }) => sum + (counts.get(id) ?? 1), 0))
  })

  if (selected.some(isPack)) files.sort(byNameAndVersion)
  const chunkRows = chunks.reduce((rows, { size }) => rows + Math.ceil(size / context.geometry.rowBytes), 0)
  const odds = full || chunkRows <= SAMPLE_ROWS ? 1 : detectionProbability(rounds * SAMPLE_ROWS, DAMAGED_FRACTION)
  files.push(...ofChunks.list().map((outcome) => ({ ...outcome, detectionProbability: odds, collusion: false })))
  const lowest = files.reduce((least, file) => Math.min(least, file.detectionProbability), 1)
  return ofChunks.noteIn(
    await conclude(inspection, { full, quick: false, detectionProbability: lowest }, files, ofPacks.list()),
  )
}
