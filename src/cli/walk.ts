import { isUtf8 } from 'node:buffer'
import { lstatSync, readdirSync, realpathSync, type Stats, statSync } from 'node:fs'
import { join } from 'node:path'
import { type Attributes, attributesOf } from './attributes.js'
import { cannotRead, cannotStore } from './input.js'

/** A file to store. An empty folder is one too: it has no path, and its name ends in a slash. */
export interface FoundFile extends Attributes {
  readonly kind: 'file'
  readonly name: string
  readonly path: string | undefined
  readonly size: number
}

export type Found =
  | FoundFile
  /** It comes before what is in it. */
  | ({ readonly kind: 'folder'; readonly name: string } & Attributes)
  /** What a vault does not hold. */
  | { readonly kind: 'skipped'; readonly path: string; readonly reason: string }
  /** What ought to be stored, and cannot be. A folder's name ends in a slash, and stands for all that is in it. */
  | { readonly kind: 'failed'; readonly name: string; readonly error: Error }

interface Folder {
  readonly path: string
  readonly realPath: string
  /** In the vault. It ends in a slash. */
  readonly name: string
  readonly info: Stats
}

/** A subfolder that waits for its place in the order. `key` is its entry and a slash. */
interface Waiting extends Folder {
  readonly key: string
}

const BEYOND_ASCII = /[\x80-\xff]/

function realPathOf(path: string): string {
  try {
    return realpathSync.native(path)
  } catch {
    return path
  }
}

/** `entry` has a character for each byte. If they are not UTF-8, those beyond ASCII are shown as `\xfc`. */
function look(within: string, names: string, entry: string): Found | { text: string; info: Stats } {
  const bytes = BEYOND_ASCII.test(entry) ? Buffer.from(entry, 'latin1') : undefined
  const valid = !bytes || isUtf8(bytes)
  const text = valid
    ? (bytes?.toString() ?? entry)
    : entry.replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`)
  const [path, name] = [within + text, names + text]
  let info: Stats
  try {
    info = lstatSync(valid ? path : Buffer.concat([Buffer.from(within), bytes]))
  } catch (cause) {
    return { kind: 'failed', name, error: cannotRead(path, cause) }
  }
  if (info.isSymbolicLink()) return { kind: 'skipped', path, reason: 'it is a symbolic link' }
  if (!info.isFile() && !info.isDirectory()) return { kind: 'skipped', path, reason: 'it is not a regular file' }
  if (!valid) {
    const error = cannotStore(path, 'its name is not UTF-8, so rename it first')
    return { kind: 'failed', name: info.isDirectory() ? `${name}/` : name, error }
  }
  return info.isFile() ? { kind: 'file', name, path, size: info.size, ...attributesOf(info) } : { text, info }
}

/**
 * Everything under a folder, named from `prefix`, in the order in which a vault lists names. It holds only the entries
 * of the folders that it is in. The folders in `avoid` are the vault's own. It fails only if `root` itself cannot be read.
 */
export function* walk(root: string, prefix: string, avoid: readonly string[]): Generator<Found> {
  const own = new Set(avoid.map(realPathOf))

  /** Gives whether anything in it is stored or has failed. */
  function* visit({ path, realPath, name, info }: Folder): Generator<Found, boolean> {
    if (own.has(realPath)) {
      yield { kind: 'skipped', path, reason: 'it belongs to the vault itself' }
      return false
    }
    let entries: string[]
    try {
      // As Latin-1 a name keeps its bytes and sorts by them, in far less memory than a buffer takes.
      entries = readdirSync(path, 'latin1').sort()
    } catch (cause) {
      if (name === prefix) throw cannotRead(path, cause)
      yield { kind: 'failed', name, error: cannotRead(path, cause) }
      return true
    }
    yield { kind: 'folder', name, ...attributesOf(info) }
    const within = join(path, '_').slice(0, -1)
    // "a.txt" sorts after "a" but before "a/". A folder that is met later than one which still waits comes before it.
    const waiting: Waiting[] = []
    let filled = false
    for (let index = 0; index <= entries.length; index++) {
      const entry = entries[index]
      for (let next = waiting.at(-1); next && (entry === undefined || next.key < entry); next = waiting.at(-1)) {
        waiting.pop()
        filled = (yield* visit(next)) || filled
      }
      if (entry === undefined) break
      const found = look(within, name, entry)
      if ('kind' in found) {
        filled ||= found.kind !== 'skipped'
        yield found
      } else {
        const { text, info } = found
        waiting.push({
          key: `${entry}/`,
          path: within + text,
          realPath: join(realPath, text),
          name: `${name}${text}/`,
          info,
        })
      }
    }
    if (!filled) yield { kind: 'file', name, path: undefined, size: 0 }
    return true
  }

  let info: Stats
  try {
    info = statSync(root)
  } catch (cause) {
    throw cannotRead(root, cause)
  }
  yield* visit({ path: root, realPath: realPathOf(root), name: prefix, info })
}
