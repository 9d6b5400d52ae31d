import { isUtf8 } from 'node:buffer'
import { lstat, readdir, realpath } from 'node:fs/promises'
import { join, sep } from 'node:path'
import { collect, mapAhead } from '../common/async.js'
import { throwIfAborted } from '../common/errors.js'
import { cannotRead, cannotStore } from './input.js'

/** A file to store. An empty folder has no path, and its name ends in a slash. */
export interface Found {
  readonly name: string
  readonly path: string | undefined
  readonly size: number
}

export interface Walked {
  readonly files: Found[]
  /** What a vault does not hold. */
  readonly skipped: { readonly path: string; readonly reason: string }[]
  /** What ought to be stored, and cannot be. A folder's name ends in a slash, and stands for all that is in it. */
  readonly failed: { readonly name: string; readonly error: Error }[]
}

/** A file's name as text. If it is not UTF-8, the bytes beyond ASCII are shown as `\xfc`, so that it can be found. */
function textOf(entry: Buffer): string {
  if (isUtf8(entry)) return entry.toString()
  return entry.toString('latin1').replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`)
}

/**
 * Everything under a folder, named from `prefix`. The folders in `avoid` are the vault's own. It fails only if `root`
 * itself cannot be read.
 */
export async function walk(
  root: string,
  prefix: string,
  avoid: readonly string[],
  signal: AbortSignal,
): Promise<Walked> {
  const own = new Set(await Promise.all(avoid.map((path) => realpath(path).catch(() => path))))
  const walked: Walked = { files: [], skipped: [], failed: [] }
  const { files, skipped, failed } = walked

  async function visit(folder: string, names: string): Promise<void> {
    throwIfAborted(signal)
    let entries: Buffer[]
    try {
      if (own.has(await realpath(folder))) {
        skipped.push({ path: folder, reason: 'it belongs to the vault itself' })
        return
      }
      entries = (await readdir(folder, { encoding: 'buffer' })).sort(Buffer.compare)
    } catch (cause) {
      if (folder === root) throw cannotRead(folder, cause)
      failed.push({ name: names, error: cannotRead(folder, cause) })
      return
    }
    const before = files.length + failed.length
    const within = Buffer.from(join(folder, sep))
    const look = async (entry: Buffer) => {
      const path = join(folder, textOf(entry))
      const info = await lstat(Buffer.concat([within, entry])).catch((cause) => cannotRead(path, cause))
      return { entry, path, name: names + textOf(entry), info }
    }
    for (const { entry, path, name, info } of await collect(mapAhead(entries, 16, look))) {
      if (info instanceof Error) failed.push({ name, error: info })
      else if (info.isSymbolicLink()) skipped.push({ path, reason: 'it is a symbolic link' })
      else if (!info.isFile() && !info.isDirectory()) skipped.push({ path, reason: 'it is not a regular file' })
      else if (!isUtf8(entry)) {
        const error = cannotStore(path, 'its name is not UTF-8, so rename it first')
        failed.push({ name: info.isDirectory() ? `${name}/` : name, error })
      } else if (info.isDirectory()) await visit(path, `${name}/`)
      else files.push({ name, path, size: info.size })
    }
    if (files.length + failed.length === before) files.push({ name: names, path: undefined, size: 0 })
  }

  await visit(root, prefix)
  return walked
}
