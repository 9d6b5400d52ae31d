import { existsSync, type Stats, statSync } from 'node:fs'
import { join } from 'node:path'
import type { Catalog } from '../../catalog/catalog.js'
import type { CallOptions } from '../../common/async.js'
import { at, invalid } from '../../common/check.js'
import { equalBytes } from '../../common/codec.js'
import { codeOf, TallystickError } from '../../common/errors.js'
import { moveIntoPlace } from '../../common/files.js'
import { readKeyFile, writeKeyFile } from '../../common/key-file.js'
import { handOverAll, otherOwner } from '../../common/ownership.js'
import { printable, quote } from '../../common/text.js'
import type { Store } from '../../stores/store.js'
import { type Place, Places } from '../columns/places.js'
import { claimsOf, seat } from '../columns/seating.js'
import { type Connected, StoreList } from '../columns/store-list.js'
import { probeAll } from '../columns/survey.js'
import { checkCatalogUrl, makeVaultFolder } from '../folder/create.js'
import type { Context } from '../folder/open.js'
import { openCatalog, resolveFolder } from '../folder/open.js'
import { geometryOf } from '../format/geometry.js'
import { Keys } from '../format/keys.js'
import type { Identity } from '../format/marker.js'
import { CATALOG_FILE, KEY_FILE, readSettings, type Settings } from '../format/settings.js'
import { publishPending } from '../manifests/publish.js'
import type { RecoverReport } from './rebuild.js'
import { rebuildCatalog } from './rebuild.js'

const MARKER_GRACE_MS = 10_000

export interface RecoverOptions extends CallOptions {
  /** The path of a copy of the vault's key file. */
  readonly keyFile: string
  /** At least m of the vault's stores, in any order. */
  readonly stores: readonly (string | Store)[]
  /** A PostgreSQL URL, as for `Vault.create`. */
  readonly catalog?: string
  readonly timeoutMs?: number
}

function statOf(path: string): Stats | undefined {
  return existsSync(path) ? statSync(path) : undefined
}

/** The settings that the folder has, if any. A folder that is another vault's is refused. */
function survivingSettings(folder: string, key: Uint8Array, vaultId: string): Settings | undefined {
  const attempt = <T>(read: () => T): T | undefined => {
    try {
      return read()
    } catch (error) {
      if (codeOf(error) === 'UNSUPPORTED_VERSION' || codeOf(error) === 'IO') throw error
      return undefined
    }
  }
  const settings = attempt(() => readSettings(folder))
  const ownKey = attempt(() => readKeyFile(join(folder, KEY_FILE)))
  const sameKey = ownKey !== undefined && equalBytes(ownKey, key)
  if (settings?.vaultId === vaultId) return settings
  if (sameKey || (!settings && !ownKey)) return undefined
  throw new TallystickError('ALREADY_EXISTS', `${quote(folder)} holds another vault. Recover into a new folder.`)
}

/** The vault's shape and the order of its stores, from their markers and their segments. */
async function settingsFrom(
  keys: Keys,
  places: readonly Place[],
  identities: readonly Identity[],
  old: Settings | undefined,
  signal: AbortSignal | undefined,
): Promise<Settings> {
  const placementOf = (identity: Identity): number => (identity.state === 'online' ? identity.marker.placement : -1)
  // Of two stores that have held one column, the later comes first.
  const found = identities
    .map((identity, index) => ({ identity, place: at(places, index) }))
    .sort((a, b) => placementOf(b.identity) - placementOf(a.identity))
  const first = found[0]?.identity
  const newest = first?.state === 'online' ? first.marker : undefined
  if (!newest) {
    const details = identities.flatMap((identity, index) =>
      identity.state === 'online' ? [] : [`${printable(at(places, index).store.location)}: ${identity.detail}`],
    )
    const code = identities.some(({ state }) => state === 'foreign') ? 'WRONG_KEY' : 'TOO_FEW_STORES'
    throw new TallystickError(
      code,
      `None of these stores belongs to this key's vault. ${details.slice(0, 8).join('; ')}.`,
    )
  }
  const geometry = geometryOf(newest)
  const claims = await Promise.all(
    claimsOf(
      { keys, geometry },
      found.map(({ place }) => place.store),
      found.map(({ identity }) => identity),
      true,
      signal,
    ),
  )
  const seated = seat(claims, geometry.columns, () => undefined)
  // Stores that show no column fill the gaps. Nothing is written to them until their markers or segments sort that out.
  const silent = found
    .filter(({ identity }, index) => !seated.includes(index) && !['online', 'foreign'].includes(identity.state))
    .map(({ place }) => place.saved)
  const given = new Set(places.map(({ saved }) => saved))
  const stores = seated.map((index, column) => {
    const before = old?.stores[column] ?? null
    if (index !== undefined) return at(found, index).place.saved
    if (before !== null && !given.has(before)) return before
    return silent.splice(Math.max(0, silent.indexOf(before)), 1)[0] ?? null
  })
  return { ...newest, vaultId: keys.vaultId, placement: Math.max(newest.placement, old?.placement ?? 0), stores }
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

/** Rebuilds a vault's folder from its key and stores. What is left of the folder and its catalog is kept and merged. `complete` gets the vault once it is whole. */
export async function recover(
  path: string,
  options: RecoverOptions,
  complete: (context: Context, report: RecoverReport) => Promise<RecoverReport>,
): Promise<RecoverReport> {
  const folder = resolveFolder(path)
  if (typeof options?.keyFile !== 'string') throw invalid('keyFile', 'the path of a key file', options?.keyFile)
  if (!options.stores?.length) throw invalid('stores', 'a list of at least one store', options.stores)
  const key = readKeyFile(options.keyFile)
  const keys = new Keys(key)
  const old = survivingSettings(folder, key, keys.vaultId)
  const places = new Places(folder, keys, options)
  // Only someone who had the key already may be given it.
  const holders = [join(folder, KEY_FILE), options.keyFile].map((file) => statOf(file)?.uid)
  const owner = holders.includes(statOf(folder)?.uid) ? otherOwner(statOf(folder)) : undefined
  let catalog: Catalog | undefined
  try {
    const given = await Promise.all(
      [...new Set(options.stores.map((store) => places.save(store)))].map((s) => places.open(s)),
    )
    const identities = await probeAll(given, 1, MARKER_GRACE_MS, options.signal)
    const found = {
      ...(await settingsFrom(keys, given, identities, old, options.signal)),
      catalog: checkCatalogUrl(options.catalog) ?? old?.catalog,
    }
    await makeVaultFolder(folder)
    catalog = await usableCatalog(folder, found)
    const placement = Math.max(found.placement, (await catalog.placementAfter(0))?.placement ?? 0) + 1
    const settings = { ...found, placement }
    const records = { keys, geometry: geometryOf(settings), catalog }
    const context: Connected = { ...records, stores: new StoreList(records, folder, settings, places) }

    const report = await rebuildCatalog(context, options)
    await publishPending(context, options.signal)
    await context.stores.change(placement, settings.stores)
    await catalog.markReady()
    await installKey(folder, key)
    await context.stores.save()
    return await complete({ ...context, folder }, report)
  } finally {
    await places.close()
    await catalog?.close()
    await handOverAll(owner, folder, /^(key|settings\.json|catalog\.db.*)$/)
  }
}

/** Another key in the folder may be the only copy of that key, so it is set aside. */
async function installKey(folder: string, key: Uint8Array): Promise<void> {
  const path = join(folder, KEY_FILE)
  if (existsSync(path)) {
    const same = await Promise.resolve(path)
      .then(readKeyFile)
      .then(
        (own) => equalBytes(own, key),
        () => false,
      )
    if (same) return
    await moveIntoPlace(path, `${path}.replaced-${Date.now()}`)
  }
  await writeKeyFile(path, key)
}
