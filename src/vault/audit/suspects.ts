import type { FileState } from '../../catalog/records.js'
import { at } from '../../common/check.js'
import { Faults, fault, isDamaged, type StoreReport } from '../../stores/faults.js'
import type { Revision } from '../format/manifest.js'
import { EARLIER_DAMAGE, findingsOf } from '../records/findings.js'
import type { Lease } from '../records/lease.js'
import type { Inspection } from './inspection.js'
import type { FileAudit } from './report.js'

/** Files with earlier damage that a quick audit lists. The stores are named for the rest as well. */
const MAX_KNOWN_FILES = 1000
const BATCH_FILES = 256

interface Suspect {
  readonly name: string
  readonly version: number
  readonly faults: Faults
  collusion: boolean
}

/** The versions that a quick audit finds damaged. */
export class Suspects {
  /** Every fault, also those that are not about some file. */
  readonly faults = new Faults()
  readonly #inspection: Inspection
  readonly #byFile = new Map<string, Map<number, Suspect>>()
  /** The files in which damage has been seen since the last `record`. */
  readonly #unrecorded = new Set<string>()

  constructor(inspection: Inspection) {
    this.#inspection = inspection
  }

  /** A store that did not answer has said nothing about the versions. */
  add(revisions: Iterable<Revision>, report: StoreReport | undefined, collusion = false): void {
    this.faults.add(report)
    if (!report || !isDamaged(report)) return
    for (const { file, name = '', version } of revisions) {
      const suspect = this.#suspect(file, name, version)
      suspect.faults.add(report)
      suspect.collusion ||= collusion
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

  list(detectionProbability: number): FileAudit[] {
    const suspects = [...this.#byFile.values()].flatMap((versions) => [...versions.values()])
    return suspects
      .sort((a, b) => Buffer.compare(Buffer.from(a.name), Buffer.from(b.name)) || a.version - b.version)
      .map(({ name, version, faults, collusion }) => {
        return { name, version, ok: false, faults: faults.list(), detectionProbability, collusion, lost: [] }
      })
  }

  #addKnown({ id, name, version, findings, revisions }: FileState, listed: boolean): void {
    if (name === undefined) return
    const { columns } = this.#inspection
    const found = [...(this.#byFile.get(id)?.values() ?? [])]
    const known = [
      ...findings.map(({ column, status }) => fault(at(columns, column), status, EARLIER_DAMAGE)),
      ...revisions
        .flatMap(({ incomplete }) => incomplete)
        .map((column) => fault(at(columns, column), 'missing', 'it missed a write')),
    ].filter(({ column }) => !found.some(({ faults }) => faults.get(column)))
    this.faults.add(...known.filter(({ column }) => !at(columns, column).fault))
    if (listed && known.length > 0)
      this.#suspect(id, name, version).faults.add(...known.map((report) => at(columns, report.column).fault ?? report))
  }

  #suspect(file: string, name: string, version: number): Suspect {
    const versions = this.#byFile.get(file) ?? new Map<number, Suspect>()
    const suspect = versions.get(version) ?? { name, version, faults: new Faults(), collusion: false }
    this.#byFile.set(file, versions.set(version, suspect))
    return suspect
  }
}
