import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { Catalog } from '../../catalog/catalog.js'
import type { CallOptions } from '../../common/async.js'
import { at, invalid } from '../../common/check.js'
import { codeOf, TallystickError } from '../../common/errors.js'
import { moveIntoPlace } from '../../common/files.js'
import { KeyFile, newKey } from '../../common/key-file.js'
import { normalizePassphrase } from '../../common/passphrase.js'
import type { Store } from '../../stores/store.js'
import { isDoubted } from '../columns/past.js'
import { type Place, Places } from '../columns/places.js'
import { type Connected, StoreList } from '../columns/store-list.js'
import { probeAll } from '../columns/survey.js'
import { keyFromDeposits, newestDeposit } from '../deposit/find.js'
import { checkCatalogUrl, makeVaultFolder } from '../folder/create.js'
import type { Context } from '../folder/open.js'
import { openCatalog, resolveFolder } from '../folder/open.js'
import type { Deposit } from '../format/deposit.js'
import { geometryOf } from '../format/geometry.js'
import { Keys } from '../format/keys.js'
import type { AsOf } from '../format/settings.js'
import { CATALOG_FILE, type Settings, writeSettings } from '../format/settings.js'
import { publishPending } from '../manifests/publish.js'
import { currentDeposit, recordDeposit } from '../records/deposit.js'
import { checkFolder, checkMoment, findRemembering } from './as-of.js'
import type { RecoverReport } from './rebuild.js'
import { rebuildCatalog } from './rebuild.js'
import type { GivenKey } from './remains.js'
import { Remains } from './remains.js'
import { settingsFrom } from './settings.js'

const MARKER_GRACE_MS = 10_000

export interface RecoverOptions extends CallOptions {
  /** The path of a copy of the vault's key file. Without one, the key comes from its deposit on the stores. */
  readonly keyFile?: string
  /** Opens the deposit, or a key file that is locked. */
  readonly passphrase?: string
  /** Makes a read-only vault of the stores as they were then: a Date, ISO 8601, or milliseconds since 1970. */
  readonly asOf?: Date | string | number
  /** At least m of the vault's stores, in any order. */
  readonly stores: readonly (string | Store)[]
  /** A PostgreSQL URL, as for `Vault.create`. */
  readonly catalog?: string
  readonly timeoutMs?: number
}

/** Opens the catalog, or makes one. A damaged file is set aside, not deleted. */
async function usableCatalog(folder: string, settings: Settings): Promise<Catalog> {
  let catalog: Catalog | undefined
  try {
    catalog = await openCatalog(folder, settings, true)
    await catalog.driver.checkIntegrity()
    return catalog
  } catch (error) {
    await catalog?.close()
    if (codeOf(error) !== 'CATALOG_DAMAGED' || settings.catalog !== undefined) throw error
  }
  const path = join(folder, CATALOG_FILE)
  const aside = `${path}.damaged-${Date.now()}`
  for (const suffix of ['-shm', '-wal', ''])
    if (existsSync(path + suffix)) await moveIntoPlace(path + suffix, aside + suffix)
  return openCatalog(folder, settings, true)
}

/** Stores are needed before the key is, to find its deposit and their histories. These keys open nothing. */
async function withPlacesOf<T>(
  folder: string,
  options: RecoverOptions,
  asOf: AsOf | undefined,
  work: (given: Place[]) => Promise<T>,
): Promise<T> {
  const places = new Places(folder, new Keys(newKey()), options, asOf)
  try {
    return await work(await openAll(places, options))
  } finally {
    await places.close()
  }
}

function openAll(places: Places, { stores }: RecoverOptions): Promise<Place[]> {
  return Promise.all([...new Set(stores.map((store) => places.save(store)))].map((saved) => places.open(saved)))
}

/** The stores whose word counts: those with a history of the time, if there are any. */
function witnessesAmong(places: readonly Place[], asOf: AsOf | undefined): Store[] {
  const sure = places.filter(({ saved }) => !isDoubted(asOf, saved))
  return (sure.length > 0 ? sure : places).map(({ store }) => store)
}

async function findKey(folder: string, options: RecoverOptions, asOf: AsOf | undefined): Promise<GivenKey> {
  const { keyFile, passphrase = '', signal } = options
  if (keyFile !== undefined) {
    const file = new KeyFile(keyFile)
    return { key: await file.open(options.passphrase), file }
  }
  return withPlacesOf(folder, options, asOf, (given) =>
    keyFromDeposits(
      given.map(({ store }) => store),
      witnessesAmong(given, asOf),
      normalizePassphrase(passphrase),
      signal,
    ),
  )
}

function checkRecoverOptions({ keyFile, passphrase, stores, asOf, catalog }: RecoverOptions): void {
  if (typeof keyFile !== 'string' && (keyFile !== undefined || passphrase === undefined))
    throw invalid('keyFile', 'the path of a key file, unless there is a passphrase', keyFile)
  if (!stores?.length) throw invalid('stores', 'a list of at least one store', stores)
  if (asOf !== undefined && catalog !== undefined) {
    throw new TallystickError(
      'INVALID_ARGUMENT',
      'A vault as of some time keeps its catalog in its own folder, apart from the present one.',
    )
  }
}

/**
 * Rebuilds a vault's folder from its key and stores. What is left of the folder and its catalog is kept and merged.
 * `complete` gets the vault once it is whole.
 */
export async function recover(
  path: string,
  options: RecoverOptions,
  complete: (context: Context, report: RecoverReport) => Promise<RecoverReport>,
): Promise<RecoverReport> {
  const folder = resolveFolder(path)
  const { signal } = options
  checkRecoverOptions(options)
  const timeMs = options.asOf === undefined ? undefined : checkMoment(options.asOf)
  const asOf =
    timeMs === undefined
      ? undefined
      : await withPlacesOf(folder, options, undefined, (given) => findRemembering(given, timeMs, signal))
  const givenKey = await findKey(folder, options, asOf)
  const keys = new Keys(givenKey.key)
  const remains = await Remains.in(folder, givenKey, options)
  const old = remains.settings
  checkFolder(folder, old, asOf)
  const places = new Places(folder, keys, options, asOf)
  let catalog: Catalog | undefined
  try {
    const given = await openAll(places, options)
    const identities = await probeAll(given, asOf ? given.length : 1, MARKER_GRACE_MS, signal)
    const found = {
      ...(await settingsFrom(keys, given, identities, old, asOf, signal)),
      catalog: checkCatalogUrl(options.catalog) ?? old?.catalog,
    }
    await makeVaultFolder(folder)
    // Before the catalog, so that no later recovery of the present can take this one's for its own.
    if (asOf) await writeSettings(folder, found)
    catalog = await usableCatalog(folder, found)
    const placement = Math.max(found.placement, (await catalog.placementAfter(0))?.placement ?? 0) + 1
    const settings = { ...found, placement }
    const records = { keys, geometry: geometryOf(settings), catalog }
    const context: Connected = { ...records, stores: new StoreList(records, folder, settings, places) }

    const report = await rebuildCatalog(context, options)
    if (!asOf) await publishPending(context, signal)
    const answering = given.filter((_, index) => at(identities, index).state !== 'unreachable')
    await adoptDeposit(
      context,
      givenKey.deposit ?? (await newestDeposit(keys, witnessesAmong(answering, asOf), signal)),
    )
    await context.stores.change(placement, settings.stores)
    await catalog.markReady()
    await remains.installKey()
    await context.stores.save()
    return await complete({ ...context, folder }, report)
  } finally {
    await places.close()
    await catalog?.close()
    await remains.handOver()
  }
}

/** From now on, audits and repairs look after this deposit, unless the catalog knows of a later one. */
async function adoptDeposit(context: Connected, found: Deposit | undefined): Promise<void> {
  const known = await currentDeposit(context).catch((error) => {
    if (codeOf(error) !== 'CATALOG_DAMAGED') throw error
  })
  if (found && found.stamp > (known?.stamp ?? 0)) await recordDeposit(context, found, false)
}
