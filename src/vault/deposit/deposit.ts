import type { CallOptions } from '../../common/async.js'
import { lockedKey } from '../../common/key-file.js'
import { checkNewPassphrase } from '../../common/passphrase.js'
import type { StoreReport } from '../../stores/faults.js'
import { compareObject } from '../audit/scrub-objects.js'
import type { Connected } from '../columns/store-list.js'
import { type Column, faultsOf, onEach, requireColumns, survey } from '../columns/survey.js'
import { depositName } from '../format/deposit.js'
import { currentDeposit, recordDeposit } from '../records/deposit.js'
import type { Records } from '../records/revisions.js'
import { listDeposits } from './find.js'

export interface PassphraseOptions extends Pick<CallOptions, 'signal'> {
  /** A weak one is refused. */
  readonly passphrase: string
  /** @internal Lets tests spare the second that age's own takes. */
  readonly workFactor?: number
}

export interface DepositReport {
  /** Whether every store has the deposit, and has given up the one before. */
  readonly ok: boolean
  /** The stores that do not. `repair` and `gc` complete that. */
  readonly faults: readonly StoreReport[]
}

/** Removes the deposits that the current one has replaced, from each store that has the current one. */
export async function retireDeposits(
  context: Records,
  columns: readonly Column[],
  signal: AbortSignal | undefined,
): Promise<void> {
  const current = await currentDeposit(context)
  if (!current?.supersedes) return
  await onEach(columns, async (column) => {
    const earlier = (await listDeposits(column.store, signal)).filter(({ stamp }) => stamp < current.stamp)
    if (earlier.length === 0) return
    if (await compareObject(column, current.name, current.file, signal))
      await putDeposit(column, current.name, current.file, signal)
    for (const { name } of column.fault ? [] : earlier) await column.store.delete(name, { signal })
  })
}

async function putDeposit(
  column: Column,
  name: string,
  file: Uint8Array,
  signal: AbortSignal | undefined,
): Promise<void> {
  await column.store.write(name, file, { signal })
  column.fault = await compareObject(column, name, file, signal)
}

/**
 * Puts the key on every store, under a passphrase. The new deposit is on the stores before the catalog names it, and the
 * old one goes last, so at every moment one of the two passphrases recovers the vault from any m stores.
 */
export async function depositKey(context: Connected, options: PassphraseOptions): Promise<DepositReport> {
  const { keys, geometry } = context
  const { signal, workFactor } = options
  const file = await lockedKey(keys.reveal(), await checkNewPassphrase(options.passphrase), workFactor)
  const { columns } = await survey(context, 'patient', signal)
  // Any m stores then include one that has it.
  const requireQuorum = (): void => requireColumns(columns, geometry.parityColumns + 1, 'A deposit')
  requireQuorum()
  const deposit = { stamp: Math.max(Date.now(), 1 + ((await currentDeposit(context))?.stamp ?? 0)), file }
  await onEach(columns, (column) => putDeposit(column, depositName(keys, deposit), file, signal))
  requireQuorum()
  await recordDeposit(context, deposit, true)
  await retireDeposits(context, columns, signal)
  return { ok: faultsOf(columns).length === 0, faults: faultsOf(columns) }
}
