import { existsSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { isPostgresUrl } from '../../catalog/catalog.js'
import { withAbsoluteFiles } from '../../catalog/postgres-url.js'
import type { CatalogFormat } from '../../catalog/schema.js'
import { ignore } from '../../common/async.js'
import { checkInteger } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { cannotMakeFolder, makeFolder, moveIntoPlace, syncFolder } from '../../common/files.js'
import { newKey, readKeyFile, writeKeyFile } from '../../common/key-file.js'
import { quote } from '../../common/text.js'
import { MARKER, type Store } from '../../stores/store.js'
import { MAX_SEGMENT_ROWS, MAX_STORES } from '../../stores/vault-objects.js'
import { cannotClaim, writeMarker } from '../columns/claim.js'
import type { SlowStore } from '../columns/pace.js'
import { Places } from '../columns/places.js'
import { defaultSegmentRows, MAX_KEEP } from '../format/geometry.js'
import { Keys } from '../format/keys.js'
import { encodeMarker, identify } from '../format/marker.js'
import { CATALOG_FILE, KEY_FILE, SETTINGS_FILE, type Settings, writeSettings } from '../format/settings.js'
import { openCatalog, resolveFolder } from './open.js'
import { inFolderTurn } from './turn.js'

export interface OpenOptions {
  /** The stores that are objects rather than locations. They are matched to the vault's by their `location`. */
  readonly stores?: readonly (string | Store)[]
  /** How long any one call to a store may take. By default, as long as it makes progress. */
  readonly timeoutMs?: number
  /** Called once for a store that takes writes far more slowly than the others, and so holds them up. */
  readonly onSlowStore?: (store: SlowStore) => void
  /** Opens a key file that is locked. */
  readonly passphrase?: string
}

export interface CreateOptions extends Omit<OpenOptions, 'passphrase'> {
  /** From 2 to 256, in column order. By default, six folders inside the vault's own. */
  readonly stores?: readonly (string | Store)[]
  /** How many of the stores may be lost. By default, two in seven: 1 of 3, 2 of 6, 4 of 14. */
  readonly parity?: number
  /** How many versions of each file to retain. Default 1. */
  readonly keep?: number
  /** A PostgreSQL URL. By default the catalog is a SQLite file in the vault's folder. */
  readonly catalog?: string
  /** @internal Short segments let tests cross many boundaries with little data. */
  readonly segmentRows?: number
  /** @internal Lets tests make a vault as the first release did. */
  readonly format?: CatalogFormat
}

const DEFAULT_STORES = 6
/** The key has this name until the vault is whole, so that an interrupted creation can simply be run again. */
const NEW_KEY_FILE = 'key.new'

/** The URL as it should be saved: the files that it names do not depend on the working folder. */
export function checkCatalogUrl(url: unknown): string | undefined {
  if (url === undefined) return undefined
  if (typeof url === 'string' && isPostgresUrl(url)) return withAbsoluteFiles(url)
  throw new TallystickError('INVALID_ARGUMENT', 'The catalog must be a URL that begins with postgres://.')
}

export async function makeVaultFolder(folder: string): Promise<void> {
  await makeFolder(folder, 0o700).catch((cause) => Promise.reject(cannotMakeFolder(folder, cause)))
}

/** Throws unless every store is free. A marker under `earlier` was left by an interrupted creation, and is removed. */
async function clearStores(earlier: Keys, stores: readonly Store[]): Promise<void> {
  for (const store of stores) {
    const identity = await identify(earlier, store)
    if (identity.state === 'online') await store.delete(MARKER)
    else if (identity.state !== 'unmarked') throw cannotClaim(store.location, identity)
  }
}

/** Gives every store its marker, or leaves none with one. */
async function claimStores(
  keys: Keys,
  settings: Settings,
  format: CatalogFormat,
  stores: readonly Store[],
): Promise<void> {
  const claimed: Store[] = []
  try {
    for (const [column, store] of stores.entries()) {
      // Looking again catches two names for one place.
      const identity = await identify(keys, store)
      if (identity.state !== 'unmarked') throw cannotClaim(store.location, identity)
      claimed.push(store)
      await writeMarker(store, encodeMarker(keys, { ...settings, format, column }))
    }
  } catch (error) {
    await Promise.allSettled(claimed.map((store) => store.delete(MARKER)))
    throw error
  }
}

function settingsFor(keys: Keys, stores: readonly string[], options: CreateOptions): Settings {
  const columns = checkInteger('The number of stores', stores.length, 2, MAX_STORES)
  const {
    parity = Math.max(1, Math.round((2 * columns) / 7)),
    keep = 1,
    segmentRows = defaultSegmentRows(columns),
  } = options
  const twin = stores.findIndex((saved, column) => stores.indexOf(saved) !== column)
  if (twin >= 0) throw new TallystickError('INVALID_ARGUMENT', `Store number ${twin + 1} repeats an earlier one.`)
  return {
    vaultId: keys.vaultId,
    parityColumns: checkInteger(`With ${columns} stores, parity`, parity, 1, columns - 1),
    dataColumns: columns - parity,
    segmentRows: checkInteger('segmentRows', segmentRows, 1, MAX_SEGMENT_ROWS),
    keep: checkInteger('keep', keep, 1, MAX_KEEP),
    placement: 0,
    stores,
    catalog: checkCatalogUrl(options.catalog),
  }
}

/** Whether an interrupted creation is to be finished. Throws if the folder holds a vault. */
function isResuming(folder: string): boolean {
  const has = (name: string): boolean => existsSync(join(folder, name))
  const resuming = has(NEW_KEY_FILE)
  if (has(KEY_FILE) || (!resuming && (has(SETTINGS_FILE) || has(CATALOG_FILE)))) {
    const problem =
      has(KEY_FILE) || has(SETTINGS_FILE)
        ? `There is already a vault at ${quote(folder)}.`
        : `${quote(folder)} holds the catalog of a vault, which "tallystick recover" can complete.`
    throw new TallystickError('ALREADY_EXISTS', `${problem} Choose another folder.`)
  }
  return resuming
}

export async function createVault(path: string, options: CreateOptions): Promise<void> {
  const folder = resolveFolder(path)
  // Never the earlier attempt's key. A store may have kept a marker from that attempt, which may have had another shape,
  // and `recover` believes the shape in any authentic marker.
  const key = newKey()
  const keys = new Keys(key)
  const places = new Places(folder, keys, options)
  try {
    const given =
      options.stores ?? Array.from({ length: DEFAULT_STORES }, (_, index) => join(folder, 'stores', `${index}`))
    const saved = given.map((store) => places.save(store))
    const settings = settingsFor(keys, saved, options)
    const stores = await Promise.all(saved.map(async (location) => (await places.open(location)).store))

    await makeVaultFolder(folder)
    await inFolderTurn(folder, async () => {
      await clearStores(isResuming(folder) ? new Keys(readKeyFile(join(folder, NEW_KEY_FILE))) : keys, stores)
      await writeKeyFile(join(folder, NEW_KEY_FILE), key)
      for (const suffix of ['', '-wal', '-shm']) await rm(join(folder, CATALOG_FILE + suffix), { force: true })
      const catalog = await openCatalog(folder, settings, true)
      const { format = 2 } = options
      try {
        if (format === 2) await catalog.driver.upgrade()
        await catalog.markReady()
      } finally {
        await catalog.close().catch(ignore)
      }
      await claimStores(keys, settings, format, stores)
      await writeSettings(folder, settings)
      await moveIntoPlace(join(folder, NEW_KEY_FILE), join(folder, KEY_FILE))
      await syncFolder(folder)
    })
  } finally {
    await places.close()
  }
}
