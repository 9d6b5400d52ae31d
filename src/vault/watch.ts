import { setTimeout as sleep } from 'node:timers/promises'
import type { Due } from '../catalog/leases.js'
import { isChunkPack } from '../catalog/shelved.js'
import { ignore } from '../common/async.js'
import { at, checkInteger, invalid } from '../common/check.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { isDamaged } from '../stores/faults.js'
import { auditFiles } from './audit/audit.js'
import { announceCost, type ReadEstimate } from './audit/estimate.js'
import { bookmarkFor, quickAudit } from './audit/quick.js'
import type { AuditReport } from './audit/report.js'
import type { Connected } from './columns/store-list.js'
import { survey } from './columns/survey.js'
import { Lease } from './records/lease.js'
import type { Selected, Selection } from './records/selection.js'
import { chunkPacks, selectFiles } from './records/selection.js'
import { type RepairReport, repairFiles } from './repair/repair.js'

/** Files that a watcher takes at a time. Few, so that several watchers share even a small vault. */
const CLAIM_FILES = 8
const IDLE_MS = { min: 100, max: 5000 }
const DAY_MS = 86_400_000
const AFTER_ERROR_MS = 2000
/** An idle watcher looks for known damage, and for stores that have come back, at least this often. */
const MAX_LOOK_MS = 60_000

export interface WatchOptions {
  /** How long a file may go unaudited. The default is a day. Zero is allowed only with `once`. */
  readonly everyMs?: number
  /** Reads every block instead of spot-checking. */
  readonly full?: boolean
  /** Makes one quick audit of the vault every `everyMs`, instead of auditing each file. */
  readonly quick?: boolean
  /** With `quick`, the files or folders to audit. By default, every file. */
  readonly names?: readonly string[]
  /** Repairs the files that are found damaged, or are already known to be. */
  readonly repair?: boolean
  /** Stops when nothing more is due, and throws errors rather than reporting them. */
  readonly once?: boolean
  readonly signal?: AbortSignal
  readonly onAudit?: (report: AuditReport) => void
  readonly onRepair?: (report: RepairReport) => void
  /** Called before a pass over the files reads a great deal from remote stores, and again when that has doubled. */
  readonly onEstimate?: (estimate: ReadEstimate) => void
  /** Gets each error after which the watch carries on. */
  readonly onError?: (error: unknown) => void
}

export interface WatchResult {
  /** False if the watch met an error or a fault that it did not repair, or if the vault knows of unrepaired damage. */
  readonly ok: boolean
}

/** Adds to a report what the vault's own layers cannot know, before anyone is told of it. */
export type Complete = <Report extends AuditReport | RepairReport>(report: Report) => Promise<Report>

type Settings = Required<Omit<WatchOptions, 'names' | 'onEstimate'>> &
  Pick<WatchOptions, 'names' | 'onEstimate'> & { readonly complete: Complete }

/** Goes through the files that are due, and remembers those that must wait for a store that is down. */
class Watcher {
  readonly #context: Connected
  readonly #options: Settings
  /** When this pass over the due files began. Times here are from the monotonic clock, which nobody can set. */
  #started = performance.now()
  /**
   * The last file taken. A file that some store did not answer for stays due, so it is this that keeps the watcher from
   * taking it again and again.
   */
  #after: Due | undefined
  #rewoundAt = this.#started
  #probedAt = this.#started
  /** The columns that did not answer since the last rewind. */
  readonly #silent = new Set<number>()
  #backoffMs = 0
  /** The last file taken for its known damage, or `undefined` between searches for such files. */
  #healingAfter: string | undefined = ''
  #searchedAt = this.#started
  /** Files that a repair since the last rewind has left damaged. */
  readonly #unhealed = new Set<string>()
  /** Whether this watcher has made a quick audit since the last rewind. */
  #sampled = false
  #estimatedAt = -Infinity
  #announcedBytes = 0

  constructor(context: Connected, options: Settings) {
    this.#context = context
    this.#options = options
  }

  /** Audits, and perhaps repairs, the files that have waited longest. False if none is due. */
  async auditDue(lease: Lease): Promise<boolean> {
    const context = this.#context
    const { everyMs, full, quick, signal } = this.#options
    if (quick) return this.#auditQuickly(lease)
    await this.#estimate()
    // A pass takes only what was due when it began, so that it ends even if files fall due faster than it audits them.
    const ageMs = everyMs + performance.now() - this.#started
    const due = await context.catalog.leases.claim(lease.id, ageMs, CLAIM_FILES, this.#after)
    if (due.length === 0) return false
    const ids = due.map(({ id }) => id)
    // The snapshots' packs share one sample, so they are all audited when one is due. A full audit takes them in turn.
    const chunks = !full && (await context.catalog.files(ids)).some(isChunkPack) ? await chunkPacks(context) : []
    const others = sized(ids.filter((id) => !chunks.some((pack) => pack.id === id))).files
    const report = await auditFiles(context, { files: [...others, ...chunks] }, { full, signal })
    const last = at(due, due.length - 1)
    this.#after = last
    // A store that gave a wrong answer and then none is reported as damaged, so the report alone does not tell.
    if ((await context.catalog.file(last.id))?.auditedAt === last.auditedAt) {
      for (const { column, status } of report.stores) if (status !== 'ok') this.#silent.add(column)
    }
    this.#options.onAudit(await this.#options.complete(report))
    if (this.#options.repair && report.stores.some(isDamaged)) await this.#heal(ids, true)
    return true
  }

  /** Repairs files in which a read, an edit or another audit has seen damage, due or not. False if there are no more. */
  async healKnown(lease: Lease): Promise<boolean> {
    if (!this.#options.repair || this.#healingAfter === undefined) return false
    const ids = await this.#context.catalog.leases.claimDamaged(lease.id, CLAIM_FILES, this.#healingAfter)
    this.#healingAfter = ids.at(-1)
    this.#searchedAt = performance.now()
    await this.#heal(
      ids.filter((id) => !this.#unhealed.has(id)),
      false,
    )
    return ids.length > 0
  }

  /** Called when nothing is due. Goes back to the files that were passed over, if there is a point in that. */
  async idle(): Promise<void> {
    const { everyMs, signal } = this.#options
    const now = performance.now()
    this.#started = now
    const lookMs = Math.min(MAX_LOOK_MS, everyMs / 10)
    if (now - this.#searchedAt >= lookMs) this.#healingAfter = ''
    if (this.#silent.size === 0) {
      this.#after = undefined
      this.#sampled = false
      this.#backoffMs = 0
    }
    if (now - this.#rewoundAt < everyMs) {
      if (this.#silent.size === 0 || now - this.#probedAt < Math.max(lookMs, this.#backoffMs)) return
      this.#probedAt = now
      const { columns } = await survey(this.#context, 'patient', signal)
      if (!columns.some(({ column, fault }) => this.#silent.has(column) && fault?.status !== 'unreachable')) return
      // A store may show its marker and answer nothing else, so each such try doubles the wait for the next.
      this.#backoffMs = 2 * Math.max(lookMs, this.#backoffMs)
    }
    this.#after = undefined
    this.#sampled = false
    this.#rewoundAt = now
    this.#silent.clear()
    this.#unhealed.clear()
    this.#healingAfter = ''
  }

  /** Makes a quick audit, unless one that every store answered is recent enough, or another watcher is making one. */
  async #auditQuickly(lease: Lease): Promise<boolean> {
    const context = this.#context
    const { bookmarks, leases } = context.catalog
    const { everyMs, names, signal } = this.#options
    const job = bookmarkFor(context, 'quick audit', names)
    const isDue = async (): Promise<boolean> => {
      const [last, now] = [Number(await bookmarks.read(job)), await bookmarks.now()]
      // An audit in the future was timed by a wrong clock, so its age is unknown.
      return !(last <= now && now - last < everyMs)
    }
    if (this.#sampled || !(await isDue()) || !(await leases.claimJob(lease.id, job)) || !(await isDue())) return false
    const { report, unanswered } = await quickAudit(context, { names, signal })
    this.#sampled = true
    for (const column of unanswered) this.#silent.add(column)
    if (unanswered.length === 0) await bookmarks.write(job, String(await bookmarks.now()))
    this.#options.onAudit(report)
    if (!this.#options.repair || !report.stores.some(isDamaged)) return true
    this.#healingAfter = ''
    if (report.files.length === 0) await this.#heal([], true)
    return true
  }

  /** Says what a pass will read, at the start and then at most once in each period. */
  async #estimate(): Promise<void> {
    const context = this.#context
    const { everyMs, full, once, signal, onEstimate } = this.#options
    if (!onEstimate || performance.now() - this.#estimatedAt < (once ? Infinity : everyMs)) return
    const now = await context.catalog.bookmarks.now()
    async function* files(): AsyncGenerator<Selected> {
      for await (const file of context.catalog.states()) {
        if (file.name === undefined) continue
        if (!once || file.auditedAt > now || now - file.auditedAt >= everyMs)
          yield { ...file, chunks: isChunkPack(file) }
      }
    }
    const announce = (estimate: ReadEstimate): void => {
      if (estimate.bytes < 2 * this.#announcedBytes) return
      this.#announcedBytes = estimate.bytes
      onEstimate(estimate)
    }
    await announceCost(context, files(), { rounds: 1, full, signal, onEstimate: announce })
    this.#estimatedAt = performance.now()
  }

  /** `markers` asks for a repair even if no file needs one. */
  async #heal(ids: readonly string[], markers: boolean): Promise<void> {
    const context = this.#context
    const { signal } = this.#options
    const damaged = await this.#damagedColumns(ids)
    if (damaged.size === 0 && !markers) return
    // There is no point in reading a whole file for the sake of a store that is down.
    const down = (await survey(context, 'patient', signal)).columns.filter(
      ({ fault }) => fault?.status === 'unreachable',
    )
    for (const { column } of down) this.#silent.add(column)
    const isUp = (column: number): boolean => !down.some((each) => each.column === column)
    const healable = [...damaged].filter(([, columns]) => columns.some(isUp)).map(([id]) => id)
    if (healable.length === 0 && !markers) return
    for (const id of healable) this.#unhealed.add(id)
    const report = await repairFiles(context, sized(healable), { signal })
    const left = await this.#damagedColumns(healable)
    for (const id of healable) if (!left.has(id)) this.#unhealed.delete(id)
    for (const { column, status } of report.stores) if (status === 'unreachable') this.#silent.add(column)
    this.#options.onRepair(await this.#options.complete(report))
  }

  /** The columns that each file is known to be damaged on, for the files that have any. */
  async #damagedColumns(ids: readonly string[]): Promise<Map<string, number[]>> {
    const damaged = new Map<string, number[]>()
    for (const id of ids) {
      const { findings = [], revisions = [] } = (await this.#context.catalog.file(id)) ?? {}
      const columns = [...findings.map(({ column }) => column), ...revisions.flatMap(({ incomplete }) => incomplete)]
      if (columns.length > 0) damaged.set(id, columns)
    }
    return damaged
  }
}

/** Progress is not reported here, so sizes do not matter. */
function sized(ids: readonly string[]): Selection {
  return { files: ids.map((id) => ({ id, size: 0, version: 1 })) }
}

/** Keeps every file audited until the signal aborts. Watchers on one catalog take different files. */
async function keepAudited(context: Connected, options: Settings): Promise<void> {
  const { everyMs, once, signal } = options
  const watcher = new Watcher(context, options)
  const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(ignore)
  while (!signal.aborted) {
    const lease = new Lease(context)
    try {
      const worked = (await watcher.auditDue(lease)) || (await watcher.healKnown(lease))
      await lease.end()
      if (worked) continue
      if (once) return
      await pause(Math.min(IDLE_MS.max, Math.max(IDLE_MS.min, everyMs / 10)))
      await watcher.idle()
    } catch (error) {
      if (signal.aborted || once) {
        await lease.end()
        if (once) throw error
      } else {
        // The claim is left to lapse, so that files which always fail cannot keep the others waiting.
        lease.drop()
        options.onError(error)
        await pause(AFTER_ERROR_MS)
      }
    }
  }
}

function settingsOf(options: WatchOptions, signal: AbortSignal, complete: Complete): Settings {
  const { everyMs = DAY_MS, full = false, quick = false, repair = false, once = false, names, onEstimate } = options
  const { onAudit = ignore, onRepair = ignore, onError = ignore } = options
  for (const [name, flag] of Object.entries({ full, quick, repair, once })) {
    if (typeof flag !== 'boolean') throw invalid(name, 'true or false', flag)
  }
  for (const [name, callback] of Object.entries({ onAudit, onRepair, onError })) {
    if (typeof callback !== 'function') throw invalid(name, 'a function', callback)
  }
  checkInteger('everyMs', everyMs, once ? 0 : 1, Number.MAX_SAFE_INTEGER)
  if (quick && full) throw new TallystickError('INVALID_ARGUMENT', 'A watch is either quick or full, not both.')
  if (names !== undefined && !quick) throw new TallystickError('INVALID_ARGUMENT', 'Only a quick watch takes names.')
  return { everyMs, full, quick, names, repair, once, signal, onAudit, onRepair, onError, onEstimate, complete }
}

/** Watches until `signal` aborts or, with `once`, until nothing is due. Then says whether all is well. */
export async function watch(
  context: Connected,
  options: WatchOptions,
  signal: AbortSignal,
  complete: Complete,
): Promise<WatchResult> {
  const settings = settingsOf(options, signal, complete)
  // A name that is wrong from the start is an error, and not something to report in every period.
  if (settings.names !== undefined) await selectFiles(context, settings.names)
  let earlierOk = true
  // Kept apart from the earlier outcomes, because a repair takes the place of the audit that called for it.
  let latestOk = true
  let repairing = false
  await keepAudited(context, {
    ...settings,
    onAudit: (report) => {
      earlierOk &&= latestOk
      latestOk = report.ok
      repairing = report.stores.some(isDamaged)
      settings.onAudit(report)
    },
    onRepair: (report) => {
      latestOk = report.ok && (repairing || latestOk)
      repairing = false
      settings.onRepair(report)
    },
    onError: (error) => {
      earlierOk = false
      settings.onError(error)
    },
  })
  // A single pass that was cut short has not seen every due file, so it has no verdict to give.
  if (settings.once) throwIfAborted(signal)
  return { ok: earlierOk && latestOk && !(await context.catalog.health.knowsOfDamage()) }
}
