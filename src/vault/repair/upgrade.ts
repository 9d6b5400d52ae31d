import type { CallOptions } from '../../common/async.js'
import { TallystickError } from '../../common/errors.js'
import { describeFaults } from '../../stores/faults.js'
import type { Connected } from '../columns/store-list.js'
import { faultsOf, onEach, survey } from '../columns/survey.js'
import { renewMarker } from './mend-markers.js'

export interface UpgradeReport {
  /** The vault's format before the call, and now. */
  readonly from: number
  readonly to: number
}

async function markEveryStore(context: Connected, signal: AbortSignal | undefined): Promise<void> {
  const { columns } = await survey(context, 'proving', signal)
  if (faultsOf(columns).length === 0) await onEach(columns, (column) => renewMarker(context, column, signal))
  const faults = faultsOf(columns)
  if (faults.length === 0) return
  throw new TallystickError(
    'TOO_FEW_STORES',
    `An upgrade needs every store: ${describeFaults(faults)}. Bring stores back, or run "tallystick repair" or ` +
      '"tallystick replace OLD NEW", and then upgrade again.',
  )
}

/**
 * Moves a vault to format 2. No data is rewritten. The markers go first, so that no pack is ever on a store that an
 * earlier release would take for its own. Until the catalog follows, this release uses the vault as before.
 */
export async function upgrade(context: Connected, { signal }: CallOptions = {}): Promise<UpgradeReport> {
  const { catalog, stores } = context
  const from = await catalog.driver.refresh()
  await markEveryStore(context, signal)
  const { placement } = stores
  await catalog.driver.upgrade()
  // A store that another process brought in meanwhile has a marker of format 1.
  if ((await stores.refresh()).placement !== placement) await markEveryStore(context, signal)
  return { from, to: catalog.format }
}
