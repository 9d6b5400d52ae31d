import type { FileState } from '../../catalog/records.js'
import { isPack } from '../../catalog/records.js'
import { isChunkPack } from '../../catalog/shelved.js'
import { at } from '../../common/check.js'
import { Faults, isDamaged, type StoreReport } from '../../stores/faults.js'
import type { Revision } from '../format/manifest.js'
import { findingsOf, knownFaults } from '../records/findings.js'
import type { Lease } from '../records/lease.js'
import { membersOf } from '../records/pack-records.js'
import { revisionOf } from '../records/revisions.js'
import type { Selection } from '../records/selection.js'
import { ChunkPacksOutcome } from './chunk-packs.js'
import type { Inspection } from './inspection.js'
import { byNameAndVersion, DamagedRows, outcomesIn } from './pack-damage.js'
import type { FileAudit } from './report.js'

/** Files with earlier damage that a quick audit lists. The stores are named for the rest as well. */
const MAX_KNOWN_FILES = 1000
/** Files in damaged packs that it lists. */
const MAX_PACKED_FILES = 10_000
const BATCH_FILES = 256

interface Suspect {
  readonly name: string
  readonly version: number
  readonly faults: Faults
  collusion: boolean
  readonly rows: DamagedRows
}

/** The versions that a quick audit finds damaged. */
export class Suspects {
  /** Every fault, also those that are not about some file. */
  readonly faults = new Faults()
  readonly #inspection: Inspection
  readonly #byFile = new Map<string, Map<number, Suspect>>()
  /** The files in which damage has been seen since the last `record`. */
  readonly #unrecorded = new Set<string>()

  readonly #includes: Selection['includes']

  constructor(inspection: Inspection, includes: Selection['includes']) {
    this.#includes = includes
    this.#inspection = inspection
  }

  /** A store that did not answer has said nothing about the versions. `row` places damage within a pack. */
  add(revisions: Iterable<Revision>, report: StoreReport | undefined, collusion = false, row?: number): void {
    this.faults.add(report)
    if (!report || !isDamaged(report)) return
    for (const { file, name = '', version } of revisions) {
      const suspect = this.#suspect(file, name, version)
      suspect.faults.add(report)
      suspect.collusion ||= collusion
      suspect.rows.add(report.column, row === undefined ? undefined : [row])
      this.#unrecorded.add(file)
    }
  }

  /** Records the damage for `repair`, unless our own trouble explains it. The lease must pin the files. */
  async record(lease: Lease): Promise<void> {
    const inspection = this.#inspection
    const seen = [...this.#unrecorded].map((id) => {
      const versions = [...(this.#byFile.get(id)?.values() ?? [])]
      return { id, faults: new Faults().add(...versions.flatMap(({ faults }) => faults.list())).list() }
    })
    this.#unrecorded.clear()
    if (seen.length === 0) return
    await inspection.confirm(
      lease,
      seen.filter(({ faults }) => inspection.isDoomed(faults)),
    )
    const observations = seen.map(({ id, faults }) => ({ id, findings: findingsOf(faults), audited: false }))
    await inspection.context.catalog.health.recordFiles(observations)
  }

  /** Adds the damage that earlier calls saw in some files, or in any. It stands until a repair finds it healed. */
  async addKnown(files: readonly string[] | undefined): Promise<void> {
    const { catalog } = this.#inspection.context
    const selected = files && new Set(files)
    const damaged = (await catalog.health.damagedFiles()).filter((id) => selected?.has(id) ?? true)
    for (let start = 0; start < damaged.length; start += BATCH_FILES) {
      for (const state of await catalog.files(damaged.slice(start, start + BATCH_FILES))) {
        this.#addKnown(state, start < MAX_KNOWN_FILES)
      }
    }
  }

  async list(detectionProbability: number): Promise<FileAudit[]> {
    const { context } = this.#inspection
    const files: FileAudit[] = []
    const ofChunks = new ChunkPacksOutcome()
    let packed = 0
    for (const [id, versions] of this.#byFile) {
      for (const { name, version, faults, collusion, rows } of versions.values()) {
        const found = { name, version, ok: false, faults: faults.list(), lost: [] }
        if (isChunkPack(found)) ofChunks.add(id, found)
        else if (!isPack(found)) files.push({ ...found, detectionProbability, collusion })
        const [record] =
          isPack(found) && packed < MAX_PACKED_FILES ? ((await context.catalog.file(id))?.revisions ?? []) : []
        if (!record) continue
        const { entries } = await membersOf(context, revisionOf(context, record), this.#includes)
        for (const file of outcomesIn(context.geometry, entries, found, rows)) {
          if (!file.ok && packed++ < MAX_PACKED_FILES) files.push({ ...file, detectionProbability, collusion })
        }
      }
    }
    files.push(...ofChunks.list().map((outcome) => ({ ...outcome, detectionProbability, collusion: false })))
    return files.sort(byNameAndVersion)
  }

  #addKnown({ id, name, version, findings, revisions }: FileState, listed: boolean): void {
    if (name === undefined) return
    const { columns } = this.#inspection
    const found = [...(this.#byFile.get(id)?.values() ?? [])]
    const known = knownFaults(columns, { findings, revisions }).filter(
      ({ column }) => !found.some(({ faults }) => faults.get(column)),
    )
    this.faults.add(...known.filter(({ column }) => !at(columns, column).fault))
    if (listed && known.length > 0)
      this.#suspect(id, name, version).faults.add(...known.map((report) => at(columns, report.column).fault ?? report))
  }

  #suspect(file: string, name: string, version: number): Suspect {
    const versions = this.#byFile.get(file) ?? new Map<number, Suspect>()
    const suspect = versions.get(version) ?? {
      name,
      version,
      faults: new Faults(),
      collusion: false,
      rows: new DamagedRows(),
    }
    this.#byFile.set(file, versions.set(version, suspect))
    return suspect
  }
}
