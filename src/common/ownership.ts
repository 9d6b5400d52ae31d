// A run as root must not leave files that lock their owner out. Where that has happened, the error says so.
import { constants, lstatSync } from 'node:fs'
import { type FileHandle, open, readdir } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { ignore } from './async.js'
import { quote } from './text.js'

export interface Owner {
  readonly uid: number
  readonly gid: number
}

export function isRoot(): boolean {
  return process.geteuid?.() === 0
}

/** The owner of a file, if this process is root and they are someone else. */
export function otherOwner(file: Owner | undefined): Owner | undefined {
  return isRoot() && file?.uid ? { uid: file.uid, gid: file.gid } : undefined
}

/** Some disks have no owners, and some servers let no root change them. Nobody is locked out there. */
export async function giveTo(owner: Owner | undefined, file: FileHandle): Promise<void> {
  if (owner) await file.chown(owner.uid, owner.gid).catch(ignore)
}

/** Gives away a file or folder that is root's. Whoever controls its folder may have put a link there, so none counts. */
export async function handOver(owner: Owner | undefined, path: string): Promise<void> {
  const flags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK
  const file = owner && (await open(path, flags).catch(ignore))
  if (!file) return
  try {
    const info = await file.stat()
    if (info.uid === 0 && (info.isDirectory() || (info.isFile() && info.nlink === 1))) await giveTo(owner, file)
  } finally {
    await file.close()
  }
}

/** `handOver` for each entry of a folder whose name is wanted. */
export async function handOverAll(owner: Owner | undefined, folder: string, wanted: RegExp): Promise<void> {
  for (const name of owner ? await readdir(folder).catch(() => []) : [])
    if (wanted.test(name)) await handOver(owner, join(folder, name))
}

function ownerOf(path: string): number | undefined {
  try {
    return lstatSync(path).uid
  } catch {
    return undefined
  }
}

/** Advice for a denied `path` within `folder`, beginning with a space, if the cause is that it is another user's. */
export function ownershipAdvice(path: string, folder: string): string {
  const own = process.geteuid?.()
  let [nearest, uid] = [path, ownerOf(path)]
  while (uid === undefined && nearest.length > folder.length) {
    nearest = dirname(nearest)
    uid = ownerOf(nearest)
  }
  if (own === undefined || uid === undefined || uid === own) return ''
  const whose = uid === 0 ? 'root, perhaps after a run with sudo' : `user ${uid}`
  return ` ${quote(nearest)} belongs to ${whose}. If it should be yours: sudo chown -R ${own} ${quote(folder)}`
}
