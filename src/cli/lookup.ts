import { codeOf } from '../common/errors.js'
import type { FileInfo } from '../index.js'
import type { Context } from '../vault/folder/open.js'
import { stat } from '../vault/records/listing.js'

/** The stored file with this name, if there is one. */
export function fileNamed(context: Context, name: string): Promise<FileInfo | undefined> {
  return stat(context, name).catch((error) => (codeOf(error) === 'NOT_FOUND' ? undefined : Promise.reject(error)))
}
