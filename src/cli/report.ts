import { type ByteRange, describeRanges } from '../common/ranges.js'
import { plural, quote } from '../common/text.js'
import type { GcReport } from '../index.js'
import { Faults, isDamaged, type StoreReport } from '../stores/faults.js'
import { EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

/** Files that a report for people lists one by one. `--json` has them all. */
const MAX_LISTED = 20

/** Lines whose cells are padded to their column's width. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const widths: number[] = []
  for (const row of rows)
    for (const [index, cell] of row.entries()) widths[index] = Math.max(widths[index] ?? 0, cell.length)
  return rows.map((row) =>
    row
      .map((cell, index) => cell.padEnd(widths[index] ?? 0))
      .join('  ')
      .trimEnd(),
  )
}

/** A line for each store. `extra` adds cells before the detail. */
export function storeGrid<S extends StoreReport>(
  stores: readonly S[],
  extra: (store: S) => string[] = () => [],
): string[] {
  return table(
    stores.map((store) => [
      `  ${store.status === 'ok' ? '✓' : '✗'}`,
      String(store.column),
      store.status,
      store.location,
      ...extra(store),
      store.detail ?? '',
    ]),
  )
}

export function firstFew(lines: readonly string[], total: number = lines.length): string[] {
  const more = total - MAX_LISTED
  return more > 0 ? [...lines.slice(0, MAX_LISTED), `  and ${more} more, which --json lists`] : [...lines]
}

interface FileOutcome {
  readonly snapshot?: string
  readonly name: string
  readonly version: number
  readonly ok: boolean
  readonly faults: readonly StoreReport[]
  readonly lost: readonly ByteRange[]
}

/** A line for each file that is not in order, those with losses first. */
export function damagedFiles(files: readonly FileOutcome[]): string[] {
  const damaged = files.filter(({ ok }) => !ok).sort((a, b) => Math.sign(b.lost.length) - Math.sign(a.lost.length))
  return firstFew(
    damaged.slice(0, MAX_LISTED).map(({ snapshot, name, version, faults, lost }) => {
      const problems = faults.map(({ column, status }) => `store ${column} ${status}`)
      if (lost.length > 0) problems.push(`bytes ${describeRanges(lost)} CANNOT BE RESTORED`)
      const which = snapshot
        ? `${quote(name)} in snapshot ${snapshot.slice(0, 8)}`
        : version === 0
          ? 'The snapshots'
          : `${quote(name)} version ${version}`
      return `  ${which}: ${problems.join(', ')}`
    }),
    damaged.length,
  )
}

/** What to do about stores that are out of reach. With more of them than `parity`, none can be rebuilt. */
export function offlineSteps(session: Session, stores: readonly StoreReport[], parity = stores.length): string[] {
  const offline = stores.filter(({ status }) => status === 'unreachable').map(({ column }) => column)
  if (offline.length === 0) return []
  const replace = (place: string): string =>
    session.command('replace', offline.length === 1 ? offline.join() : 'NUMBER', place)
  if (offline.length > parity) {
    const needed = `Bring back at least ${offline.length - parity} of stores ${offline.join(', ')}`
    return [`${needed}: too few answer to restore or rebuild anything. If one has moved: ${replace('PLACE')}`]
  }
  const [which, it] = offline.length === 1 ? ['store', 'it'] : ['stores', 'one']
  return [
    `Bring ${which} ${offline.join(', ')} back. If ${it} is gone for good, or was wiped, rebuild it: ${replace('NEW')}`,
  ]
}

/** What to do about stores that are not in order. */
export function nextSteps(session: Session, stores: readonly StoreReport[], parity?: number): string[] {
  const damaged = stores.some(isDamaged)
  return [...offlineSteps(session, stores, parity), ...(damaged ? [`Next: ${session.command('repair')}`] : [])]
}

/** What to know and do about segments that no manifest names. */
export function unexplainedLines(session: Session, { segments, bytes }: GcReport['unexplained']): string[] {
  if (segments === 0) return []
  return [
    `No manifest names ${plural(segments, 'segment')} on the stores (${formatSize(bytes)}): files whose manifests are lost, or writes that never finished.`,
    'They are kept. If a file is missing, recover again with more stores, or into a copy of the old vault folder.',
    `To delete them for good: ${session.command('gc', '--drop-unexplained')}`,
  ]
}

export function warnOfFault(session: Session, { location, status, detail }: StoreReport, consequence: string): void {
  session.warn(`${location} is ${status} (${detail}); ${consequence}`)
}

/** Warns of the stores that some writes missed, and gives the exit code. */
export function concludeWrites(session: Session, faults: readonly StoreReport[]): number {
  const missed = new Faults().add(...faults).list()
  if (missed.length === 0) return EXIT.fine
  for (const fault of missed) warnOfFault(session, fault, 'it missed this write.')
  const degraded = `The data is stored, but degraded: ${plural(missed.length, 'store')} short.`
  const offline = offlineSteps(session, missed)
  for (const line of [degraded, ...offline, `${offline.length > 0 ? 'Then' : 'Next'}: ${session.command('repair')}`])
    session.note(line)
  return EXIT.damage
}
