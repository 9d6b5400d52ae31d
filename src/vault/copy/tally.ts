import type { CallOptions } from '../../common/async.js'
import { codeOf, messageOf } from '../../common/errors.js'
import { Faults, type StoreReport } from '../../stores/faults.js'

export interface CopyOptions extends CallOptions {
  /** Called for each store of this vault that the copy had to work around. */
  readonly onFault?: (fault: StoreReport) => void
}

export interface CopyReport {
  /** Whether the other vault now has everything, on every store. */
  readonly ok: boolean
  /** The files of which some version was sent, the snapshots that were, and the bytes of both before parity. */
  readonly files: number
  readonly snapshots: number
  readonly addedBytes: number
  /** The files and snapshots that the other vault had already. */
  readonly existing: number
  /** A snapshot's `name` is its id. `lost` is set if this vault's stores are the cause. */
  readonly failures: readonly { readonly name: string; readonly reason: string; readonly lost: boolean }[]
  /** Whether some stores of the other vault missed a write, and which. */
  readonly degraded: boolean
  readonly faults: readonly StoreReport[]
}

/** Failures of one file or snapshot, after which the others are still worth copying. */
const OWN_FAULTS = new Set(['DATA_LOST', 'NOT_FOUND', 'ALREADY_EXISTS', 'MALFORMED'])

/** What a copy has done so far. */
export class CopyTally {
  files = 0
  snapshots = 0
  addedBytes = 0
  existing = 0
  readonly faults: Faults = new Faults()
  readonly #failures: CopyReport['failures'][number][] = []
  readonly #options: CopyOptions
  readonly #told = new Set<number>()
  #doneBytes = 0

  constructor(options: CopyOptions) {
    this.#options = options
  }

  get signal(): AbortSignal | undefined {
    return this.#options.signal
  }

  readonly onFault = (fault: StoreReport): void => {
    if (!this.#told.has(fault.column)) this.#options.onFault?.(fault)
    this.#told.add(fault.column)
  }

  advance(bytes: number): void {
    this.#doneBytes += bytes
    this.#options.onProgress?.({ done: this.#doneBytes, unit: 'bytes' })
  }

  fail(name: string, reason: string, lost = false): void {
    this.#failures.push({ name, reason, lost })
  }

  /** Notes an error of one file or snapshot, and throws any other on. */
  failWith(name: string, error: unknown): void {
    if (!OWN_FAULTS.has(codeOf(error) ?? '')) throw error
    this.fail(name, messageOf(error).replace(/\.$/, ''), codeOf(error) === 'DATA_LOST')
  }

  report(): CopyReport {
    const { files, snapshots, addedBytes, existing } = this
    const [failures, faults] = [this.#failures, this.faults.list()]
    return {
      ok: failures.length + faults.length === 0,
      files,
      snapshots,
      addedBytes,
      existing,
      failures,
      degraded: faults.length > 0,
      faults,
    }
  }
}
