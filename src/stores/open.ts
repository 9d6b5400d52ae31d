import { resolve } from 'node:path'
import { TallystickError } from '../common/errors.js'
import { DirectoryStore } from './directory.js'
import { parseLocation, withAbsolutePaths } from './location.js'
import { isUrl, type Store } from './store.js'

function checkLocation(location: unknown): string {
  if (typeof location !== 'string' || location.trim() === '' || location.includes('\0')) {
    throw new TallystickError('INVALID_ARGUMENT', 'A store location must be a folder or a URL.')
  }
  // As a folder, this would keep on the local disk what its owner believes to be far away.
  if (!isUrl(location) && /^\s*(?:https?|s3|ssh|rclone):/i.test(location)) {
    throw new TallystickError(
      'INVALID_ARGUMENT',
      'A remote store location begins with https://, http://, ssh://, s3:// or rclone:.',
    )
  }
  return location
}

/**
 * The store at a location. Nothing is read or written until it is used, so a missing credential fails the store's
 * calls and not this one.
 */
export async function openStore(location: string): Promise<Store> {
  if (!isUrl(checkLocation(location))) return new DirectoryStore(location)
  const place = parseLocation(location.trimEnd())
  if (place.kind === 'server') return (await import('./http.js')).openServer(place)
  if (place.kind === 'ssh') return (await import('./ssh/store.js')).openSsh(place)
  if (place.kind === 'rclone') return new (await import('./rclone/store.js')).RcloneStore(place)
  return new (await import('./s3.js')).S3Store(place)
}

/** The location as it should be saved: folders, and the files that options name, are made absolute. */
export function portableLocation(location: string): string {
  return isUrl(checkLocation(location)) ? withAbsolutePaths(location.trimEnd()) : resolve(location)
}
