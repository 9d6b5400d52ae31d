import { invalid } from '../common/check.js'
import { DirectoryStore } from './directory.js'
import type { Store } from './store.js'

/** The store at a location. Nothing is read or written until it is used. */
export async function openStore(location: string): Promise<Store> {
  if (typeof location !== 'string' || location === '' || location.includes('\0') || isUrl(location)) {
    throw invalid('A store location', 'a folder', location)
  }
  return new DirectoryStore(location)
}

/** Whether a location names something other than a folder. One letter and a colon is a Windows drive. */
export function isUrl(location: string): boolean {
  return /^[a-z][a-z0-9+.-]+:\/\//i.test(location)
}
