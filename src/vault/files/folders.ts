// A vault's names are flat, so a folder is only the beginning of some names. Its mode and time are kept as an empty
// packed file under a hidden name.

import { stalled } from '../../catalog/commits.js'
import { hiddenName } from '../../catalog/names.js'
import type { CallOptions } from '../../common/async.js'
import { invalid } from '../../common/check.js'
import { codeOf } from '../../common/errors.js'
import { folderPrefix } from '../../common/file-names.js'
import type { Connected } from '../columns/store-list.js'
import { type Attributes, MAX_MODE } from '../format/attributes.js'
import { inBatch } from '../packs/batches.js'
import { inTurn } from '../packs/turns.js'
import { fileInfo } from '../records/file-info.js'
import { pagesUnder } from '../records/listing.js'
import { checkName, checkText } from '../records/names.js'
import type { Records } from '../records/revisions.js'
import { writeResult } from '../write/change.js'
import { checkAttributes } from './put.js'

const FOLDERS = hiddenName('folder/')

export interface FolderInfo {
  /** It ends in a slash. */
  readonly name: string
  /** The permission bits, with setgid and the sticky bit. */
  readonly mode?: number
  readonly modifiedMs?: number
}

/** Records a folder's attributes, or forgets them. False in format 1, which has no place for them. */
export async function setFolder(
  context: Connected,
  folder: string,
  attributes: Attributes | undefined,
  { signal }: CallOptions,
): Promise<boolean> {
  const shown = folderPrefix(checkName(folder))
  const name = FOLDERS + shown
  if (attributes === null || (attributes !== undefined && typeof attributes !== 'object'))
    throw invalid('attributes', 'an object or undefined', attributes)
  const change = attributes && { ...checkAttributes(attributes, MAX_MODE), bytes: new Uint8Array(), overwrite: true }
  if ((await context.catalog.driver.refresh()) === 1) return false
  try {
    const batched = await inTurn(context, name, signal, () =>
      inBatch(context, { id: context.keys.fileId(name), name, ...change }, signal),
    )
    if (batched === 'needs lock') throw stalled()
    if (change) writeResult(fileInfo(shown, 0, batched), batched.faults, batched.published)
  } catch (error) {
    if (codeOf(error) !== 'NOT_FOUND') throw error
  }
  return true
}

/** Pages of the recorded folders whose names begin with `prefix`, in the order of their UTF-8 bytes. */
export async function* listFolders(context: Records, prefix = ''): AsyncGenerator<FolderInfo[]> {
  for await (const page of pagesUnder(context, FOLDERS + checkText('A prefix', prefix))) {
    yield page.map(({ name, size, version, storedAt, ...attributes }) => ({
      name: name.slice(FOLDERS.length),
      ...attributes,
    }))
  }
}
