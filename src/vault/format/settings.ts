import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { checkInteger, invalid } from '../../common/check.js'
import { unsupportedVersion } from '../../common/codec.js'
import { codeOf, messageOf, TallystickError } from '../../common/errors.js'
import { cannotOpen, readTextFile, writePrivateFile } from '../../common/files.js'
import { quote } from '../../common/text.js'
import { MAX_SEGMENT_ROWS, MAX_STORES } from '../../stores/vault-objects.js'
import { MAX_KEEP, type Shape } from './geometry.js'

export const KEY_FILE = 'key'
export const SETTINGS_FILE = 'settings.json'
export const CATALOG_FILE = 'catalog.db'

/** Only a vault that was recovered as of some time has format 2, so that no earlier release takes it for the present. */
const FORMAT = 2
const MAX_BYTES = 4 << 20

/** The time that a read-only vault shows. */
export interface AsOf {
  readonly timeMs: number
  /** The stores, as they are saved, that have a history of that time. */
  readonly remembering: readonly string[]
}

export interface Settings extends Shape {
  readonly vaultId: string
  /** In column order. A relative folder is inside the vault's, and `null` is a column that has no store. */
  readonly stores: readonly (string | null)[]
  /** Goes up when a store is replaced. The catalog's list of stores wins if its number is higher. */
  readonly placement: number
  /** A PostgreSQL URL. Without one the catalog is a file beside the settings. */
  readonly catalog?: string
  readonly asOf?: AsOf
}

export function writeSettings(folder: string, settings: Settings): Promise<void> {
  const { vaultId, dataColumns, parityColumns, segmentRows, keep, placement, stores, catalog, asOf } = settings
  const fields = {
    format: asOf ? FORMAT : 1,
    vaultId,
    dataColumns,
    parityColumns,
    segmentRows,
    keep,
    placement,
    stores,
    catalog,
    asOf,
  }
  return writePrivateFile(join(folder, SETTINGS_FILE), `${JSON.stringify(fields, null, 2)}\n`)
}

function parseJson(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) }
  } catch (error) {
    // The parser's own message may quote a password.
    const position = /position (\d+)/.exec(messageOf(error))?.[1]
    const line = text.slice(0, Number(position)).split('\n').length
    throw new Error(position === undefined ? 'It is not JSON.' : `It is not JSON, from line ${line}.`)
  }
}

function parseAsOf(field: unknown): AsOf {
  const { timeMs, remembering }: Record<string, unknown> = Object(field)
  if (!Array.isArray(remembering)) throw new Error('asOf must have a list of the stores that remember.')
  return { timeMs: checkInteger('timeMs', timeMs), remembering: remembering.map(String) }
}

function parse(text: string): Settings {
  const fields = parseJson(text)
  if (![1, FORMAT].includes(checkInteger('format', fields.format)))
    throw unsupportedVersion('settings file', fields.format, FORMAT)
  const { vaultId, stores, catalog } = fields
  const dataColumns = checkInteger('dataColumns', fields.dataColumns, 1, MAX_STORES - 1)
  const parityColumns = checkInteger('parityColumns', fields.parityColumns, 1, MAX_STORES - dataColumns)
  const columns = dataColumns + parityColumns
  if (typeof vaultId !== 'string' || !/^[0-9a-f]{32}$/.test(vaultId)) throw invalid('vaultId', '32 hex digits', vaultId)
  if (catalog !== undefined && typeof catalog !== 'string') throw invalid('catalog', 'a URL', catalog)
  if (!Array.isArray(stores) || stores.length !== columns || stores.some((s) => s !== null && typeof s !== 'string')) {
    throw new Error(`stores must be a list of ${columns} locations.`)
  }
  return {
    vaultId,
    dataColumns,
    parityColumns,
    segmentRows: checkInteger('segmentRows', fields.segmentRows, 1, MAX_SEGMENT_ROWS),
    keep: checkInteger('keep', fields.keep, 1, MAX_KEEP),
    placement: checkInteger('placement', fields.placement),
    stores,
    catalog,
    asOf: fields.format === FORMAT ? parseAsOf(fields.asOf) : undefined,
  }
}

export function readSettings(folder: string): Settings {
  const path = join(folder, SETTINGS_FILE)
  const what = `The settings file ${quote(path)}`
  const recover = 'rebuild the vault with "tallystick recover --key KEY STORE..."'
  try {
    return parse(readTextFile(path, 'It', MAX_BYTES))
  } catch (cause) {
    if (codeOf(cause) === 'UNSUPPORTED_VERSION') throw cause
    const obstacle = cannotOpen(what, path, cause)
    if (obstacle) throw obstacle
    if (codeOf(cause) !== 'ENOENT' && codeOf(cause) !== 'ENOTDIR') {
      throw new TallystickError('MALFORMED', `${what} cannot be used. ${messageOf(cause)} Correct it, or ${recover}.`)
    }
    const message = existsSync(join(folder, KEY_FILE))
      ? `${what} is missing: ${recover}.`
      : `There is no vault at ${quote(folder)}. Create one with "tallystick init", or name another with --vault.`
    throw new TallystickError('NO_VAULT', message, { cause })
  }
}
