import { setTimeout as sleep } from 'node:timers/promises'
import { ignore } from '../common/async.js'
import { type AuditReport, auditFiles } from './audit.js'
import type { Context } from './context.js'
import { Lease } from './lease.js'
import { type RepairReport, repairFiles } from './repair.js'
import { isDamaged } from './reports.js'

/** Files that a watcher takes at a time. Few, so that several watchers share even a small vault. */
const CLAIM_FILES = 8
const IDLE_MS = { min: 100, max: 5000 }
const AFTER_ERROR_MS = 2000

export interface WatchOptions {
  /** How long a file may go unaudited. */
  readonly everyMs: number
  readonly full: boolean
  readonly repair: boolean
  /** Stops when nothing more is due, and throws errors rather than reporting them. */
  readonly once: boolean
  readonly signal: AbortSignal
  readonly onAudit: (report: AuditReport) => void
  readonly onRepair: (report: RepairReport) => void
  readonly onError: (error: unknown) => void
}

/** Audits, and perhaps repairs, the files that have waited longest. False if none is due. */
async function checkDueFiles(context: Context, lease: Lease, ageMs: number, options: WatchOptions): Promise<boolean> {
  const { full, signal } = options
  const ids = await context.catalog.leases.claim(lease.id, ageMs, CLAIM_FILES)
  if (ids.length === 0) return false
  const report = await auditFiles(
    context,
    ids.map((id) => ({ id, size: 0 })),
    { full, signal },
  )
  options.onAudit(report)

  const damaged = new Set(
    report.files.filter(({ faults }) => faults.some(isDamaged)).map(({ name }) => context.keys.fileId(name)),
  )
  // Damage that an earlier audit found counts too, though this sample may have missed it.
  for (const id of ids) if ((await context.catalog.file(id))?.findings.length) damaged.add(id)
  if (options.repair && (damaged.size > 0 || report.stores.some(isDamaged))) {
    options.onRepair(
      await repairFiles(
        context,
        [...damaged].map((id) => ({ id, size: 0 })),
        { signal },
      ),
    )
  }
  return true
}

/** Keeps every file audited until the signal aborts. Watchers on one catalog take different files. */
export async function watch(context: Context, options: WatchOptions): Promise<void> {
  const { everyMs, once, signal } = options
  const started = Date.now()
  const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(ignore)
  while (!signal.aborted) {
    const lease = new Lease(context)
    try {
      // A single pass must not come back to the files that it has done.
      const worked = await checkDueFiles(context, lease, once ? everyMs + Date.now() - started : everyMs, options)
      await lease.end()
      if (worked) continue
      if (once) return
      await pause(Math.min(IDLE_MS.max, Math.max(IDLE_MS.min, everyMs / 10)))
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
