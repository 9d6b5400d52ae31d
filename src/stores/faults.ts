import { codeOf, messageOf } from '../common/errors.js'
import { throwIfLocal } from '../common/local-trouble.js'
import { printable } from '../common/text.js'

export type StoreStatus = 'ok' | 'corrupt' | 'missing' | 'unreachable'

/** How one store stands. `detail` is for people, and is present unless the status is `ok`. */
export interface StoreReport {
  readonly column: number
  readonly location: string
  readonly status: StoreStatus
  readonly detail?: string
}

interface Place {
  readonly column: number
  readonly location: string
}

const SEVERITY: readonly StoreStatus[] = ['ok', 'unreachable', 'missing', 'corrupt']

export function fault({ column, location }: Place, status: Exclude<StoreStatus, 'ok'>, detail: string): StoreReport {
  return { column, location, status, detail: printable(detail.replace(/\.$/, '').slice(0, 500)) }
}

/** The fault that a failed call to a store amounts to. An interruption or local trouble is none, and is thrown on. */
export function faultFrom(place: Place, error: unknown): StoreReport {
  if (codeOf(error) === 'ABORTED') throw error
  throwIfLocal(error)
  const code = codeOf(error)
  return fault(
    place,
    code === 'STORE_FAULT' ? 'corrupt' : code === 'STORE_FULL' ? 'missing' : 'unreachable',
    messageOf(error),
  )
}

/** Whether a store answered and was wrong, which repair can mend. */
export function isDamaged(report: StoreReport): report is StoreReport & { status: 'corrupt' | 'missing' } {
  return report.status === 'corrupt' || report.status === 'missing'
}

export function countUnreachable(reports: readonly StoreReport[]): number {
  return reports.filter(({ status }) => status === 'unreachable').length
}

/** The worst that is known of each column. */
export class Faults {
  readonly #worst = new Map<number, StoreReport>()

  add(...reports: readonly (StoreReport | undefined)[]): this {
    for (const report of reports) {
      const known = report && this.#worst.get(report.column)
      if (report && SEVERITY.indexOf(report.status) > SEVERITY.indexOf(known?.status ?? 'ok')) {
        this.#worst.set(report.column, report)
      }
    }
    return this
  }

  get(column: number): StoreReport | undefined {
    return this.#worst.get(column)
  }

  list(): StoreReport[] {
    return [...this.#worst.values()].sort((a, b) => a.column - b.column)
  }

  /** A report for each place, faulty or not. */
  over(places: readonly Place[]): StoreReport[] {
    return places.map(({ column, location }) => this.#worst.get(column) ?? { column, location, status: 'ok' })
  }
}

export function describeFaults(faults: readonly StoreReport[]): string {
  const shown = faults
    .slice(0, 8)
    .map(({ location, status, detail }) => `${printable(location)} is ${status} (${detail})`)
  return shown.join('; ') + (faults.length > shown.length ? `; and ${faults.length - shown.length} more` : '')
}
