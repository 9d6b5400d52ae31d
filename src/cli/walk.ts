import { isUtf8 } from 'node:buffer'
import { lstat, readdir, realpath } from 'node:fs/promises'
import { join } from 'node:path'
import { collect, mapAhead } from '../common/async.js'
import { throwIfAborted } from '../common/errors.js'
import { cannotRead } from './input.js'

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
}

/** Everything under a folder, named from `prefix`. The folders in `avoid` are the vault's own. */
export async function walk(
  root: string,
  prefix: string,
  avoid: readonly string[],
  signal: AbortSignal,
): Promise<Walked> {
  const own = new Set(await Promise.all(avoid.map((path) => realpath(path).catch(() => path))))
  const walked: Walked = { files: [], skipped: [] }

  async function visit(folder: string, names: string): Promise<void> {
    throwIfAborted(signal)
    const fail = (error: unknown): never => {
      throw cannotRead(folder, error)
    }
    if (own.has(await realpath(folder).catch(fail))) {
      walked.skipped.push({ path: folder, reason: 'it belongs to the vault itself' })
      return
    }
    const before = walked.files.length
    const entries = (await readdir(folder, { encoding: 'buffer' }).catch(fail)).sort(Buffer.compare)
    const look = async (entry: Buffer) => {
      const path = join(folder, entry.toString())
      // Leaving it out would lose a file's content, unlike a link or a socket.
      if (!isUtf8(entry)) throw cannotRead(path, new Error('its name is not UTF-8, so rename it first'))
      return { path, name: names + entry.toString(), info: await lstat(path).catch(fail) }
    }
    for (const { path, name, info } of await collect(mapAhead(entries, 16, look))) {
      if (info.isDirectory()) await visit(path, `${name}/`)
      else if (info.isFile()) walked.files.push({ name, path, size: info.size })
      else
        walked.skipped.push({
          path,
          reason: info.isSymbolicLink() ? 'it is a symbolic link' : 'it is not a regular file',
        })
    }
    if (walked.files.length === before) walked.files.push({ name: names, path: undefined, size: 0 })
  }

  await visit(root, prefix)
  return walked
}
