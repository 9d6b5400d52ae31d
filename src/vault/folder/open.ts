import { join, resolve } from 'node:path'
import { Catalog } from '../../catalog/catalog.js'
import { invalid } from '../../common/check.js'
import { TallystickError } from '../../common/errors.js'
import { KeyFile } from '../../common/key-file.js'
import { quote } from '../../common/text.js'
import { type PlaceOptions, Places } from '../columns/places.js'
import { type Connected, StoreList } from '../columns/store-list.js'
import { describeShape, geometryOf } from '../format/geometry.js'
import { Keys } from '../format/keys.js'
import { CATALOG_FILE, KEY_FILE, readSettings, type Settings } from '../format/settings.js'

/** An open vault. Its operations ask for no more of it than they need: `Secrets`, `Records` or `Connected`. */
export interface Context extends Connected {
  readonly folder: string
}

export function resolveFolder(folder: string): string {
  if (typeof folder !== 'string' || folder === '' || folder.includes('\0'))
    throw invalid('The vault', 'a folder', folder)
  return resolve(folder)
}

export function openCatalog(folder: string, settings: Settings, create: boolean): Promise<Catalog> {
  const { vaultId, catalog = join(folder, CATALOG_FILE) } = settings
  return Catalog.open({ location: catalog, vaultId, identity: `vault ${vaultId}, ${describeShape(settings)}`, create })
}

export async function openContext(
  path: string,
  options: PlaceOptions & { readonly passphrase?: string } = {},
): Promise<Context> {
  const folder = resolveFolder(path)
  const settings = readSettings(folder)
  const keyFile = join(folder, KEY_FILE)
  const keys = new Keys(await new KeyFile(keyFile).open(options.passphrase))
  if (keys.vaultId !== settings.vaultId) {
    throw new TallystickError(
      'WRONG_KEY',
      `The key in ${quote(keyFile)} is not this vault's. Restore it from your copy.`,
    )
  }
  const places = new Places(folder, keys, options, settings.asOf)
  const catalog = await openCatalog(folder, settings, false)
  const records = { keys, geometry: geometryOf(settings), catalog }
  const context: Context = { ...records, folder, stores: new StoreList(records, folder, settings, places) }
  try {
    if (!settings.asOf && (await catalog.history.unpublished('', 1)).length > 0)
      await (await import('../manifests/publish.js')).publishPending(context)
    return context
  } catch (error) {
    await closeContext(context)
    throw error
  }
}

export function requireWritable(context: Context): Context {
  const { asOf } = context.stores.places
  if (!asOf) return context
  const problem = `This vault shows its stores as of ${new Date(asOf.timeMs).toISOString()}, and cannot be changed.`
  throw new TallystickError(
    'STORE_DENIED',
    `${problem} To carry on from it, make a new vault and run "tallystick copy NEW".`,
  )
}

export async function closeContext(context: Context): Promise<void> {
  await context.stores.places.close()
  await context.catalog.close()
}
