import { at } from '../../common/check.js'
import { codeOf } from '../../common/errors.js'
import { checkFileIsCurrent } from '../manifests/stale-catalog.js'
import { findingsOf } from '../records/findings.js'
import type { Lease } from '../records/lease.js'
import type { Fetcher } from '../rows/fetch.js'

/** Signs of our own trouble. With any of these, nothing is held against a store. */
const EXCUSES = new Set(['CONFLICT', 'CATALOG_STALE', 'CATALOG_UNAVAILABLE'])

/**
 * Records the damage that a read has worked around, so that `status` and audits show it until it is healed. Objects may
 * also be missing because gc has rightly taken them, after the lease lapsed or because the catalog is an old copy.
 */
export async function recordSeenDamage(fetcher: Fetcher, lease: Pick<Lease, 'confirm'>, file: string): Promise<void> {
  const seen = fetcher.takeDamage()
  if (seen.length === 0) return
  const { context } = fetcher
  try {
    await lease.confirm()
    const columns = seen.filter(({ status }) => status === 'missing').map(({ column }) => at(fetcher.columns, column))
    await checkFileIsCurrent({ context, columns, signal: undefined }, file)
    await context.catalog.health.recordFiles([{ id: file, findings: findingsOf(seen), audited: false }])
  } catch (error) {
    if (!EXCUSES.has(codeOf(error) ?? '')) throw error
  }
}

/** Before a read's failure is reported: throws another error if our own trouble explains the loss, else records it. */
export async function confirmFailure(
  fetcher: Fetcher,
  lease: Pick<Lease, 'confirm'>,
  file: string,
  error: unknown,
): Promise<void> {
  if (codeOf(error) === 'DATA_LOST') {
    const { context, columns, signal } = fetcher
    const answering = columns.filter(({ column }) => fetcher.faults.get(column)?.status !== 'unreachable')
    await lease.confirm()
    await checkFileIsCurrent({ context, columns: answering, signal }, file)
  }
  await recordSeenDamage(fetcher, lease, file)
}
