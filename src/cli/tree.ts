// A vault's names are flat, and any text. This reads them as a tree that a disk can hold, without keeping them.
import { throwIfAborted } from '../common/errors.js'
import { compareNames } from '../common/file-names.js'
import type { FileInfo } from '../index.js'
import { NameScreen } from './collisions.js'

/** A stored file, or a stored empty folder, and where it belongs. */
export interface Target {
  readonly file: FileInfo
  readonly isFolder: boolean
  /** Its path below the folder that is restored. Absent if its name is no such path. */
  readonly parts: readonly string[] | undefined
}

/** The older side of a name that has been both a file and a folder. A folder's name ends in a slash. */
export interface Superseded {
  readonly name: string
  readonly by: string
}

/** What must be known of a stored folder before any of it is restored. */
export interface Tree {
  readonly prefix: string
  readonly files: number
  readonly size: number
  /** When anything in it was last stored. -Infinity stands for never. */
  readonly newestMs: number
  readonly superseded: readonly Superseded[]
  /** The folders with names that a disk may refuse, or take for one. */
  readonly doubtful: ReadonlySet<string>
}

const FORBIDDEN =
  process.platform === 'win32' ? /^\.*$|[\0\\:]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i : /^\.{0,2}$|\0/

/** The parts of a stored name as a path below a folder, if it is one. */
export function partsOf(relative: string): string[] | undefined {
  const parts = relative === '' ? [] : relative.split('/')
  return parts.some((part) => FORBIDDEN.test(part)) ? undefined : parts
}

export function targetOf(prefix: string, file: FileInfo): Target {
  const isFolder = file.name.endsWith('/') && file.size === 0
  const parts = partsOf(file.name.slice(prefix.length, isFolder ? -1 : undefined))
  return { file, isFolder, parts: parts?.length === 0 && !isFolder ? undefined : parts }
}

/** A folder that the listing is in. */
interface Branch {
  readonly name: string
  /** When a file of the same name was stored. */
  readonly fileMs: number | undefined
  /** How many names were superseded before it. */
  readonly before: number
  readonly screen: NameScreen
  newestMs: number
}

/** Reads the files under `prefix`. Where a name is both a file and a folder the newer wins, and in a tie the folder. */
export async function treeOf(prefix: string, listing: AsyncIterable<FileInfo>, signal: AbortSignal): Promise<Tree> {
  const superseded: Superseded[] = []
  const doubtful = new Set<string>()
  const root: Branch = { name: prefix, fileMs: undefined, before: 0, screen: new NameScreen(), newestMs: -Infinity }
  const open: Branch[] = []
  /** The files whose names begin the present one. Only these can still turn out to be folders too. */
  const namesakes: FileInfo[] = []
  const innermost = (): Branch => open.at(-1) ?? root
  const leave = (): void => {
    const { name, fileMs, before, screen, newestMs } = open.pop() ?? root
    innermost().newestMs = Math.max(innermost().newestMs, newestMs)
    if (screen.doubtful) doubtful.add(name)
    if (fileMs === undefined) return
    if (fileMs > newestMs) superseded.splice(before, Infinity, { name, by: name.slice(0, -1) })
    else superseded.push({ name: name.slice(0, -1), by: name })
  }

  let [files, size] = [0, 0]
  for await (const file of listing) {
    throwIfAborted(signal)
    files++
    size += file.size
    const { parts, isFolder } = targetOf(prefix, file)
    if (!parts) continue
    while (!file.name.startsWith(innermost().name)) leave()
    while (!file.name.startsWith(namesakes.at(-1)?.name ?? '')) namesakes.pop()
    for (const part of parts.slice(open.length, isFolder ? undefined : -1)) {
      const name = innermost().name + part
      const namesake = namesakes.find((each) => each.name === name)
      if (!namesake) innermost().screen.add(part)
      const fileMs = namesake && Date.parse(namesake.storedAt)
      open.push({ name: `${name}/`, fileMs, before: superseded.length, screen: new NameScreen(), newestMs: -Infinity })
    }
    const branch = innermost()
    branch.newestMs = Math.max(branch.newestMs, Date.parse(file.storedAt))
    if (isFolder) continue
    branch.screen.add(parts.at(-1) ?? '')
    namesakes.push(file)
  }
  while (open.length > 0) leave()
  leave()
  superseded.sort((a, b) => compareNames(a.name, b.name))
  return { prefix, files, size, newestMs: root.newestMs, superseded, doubtful }
}

/** What to restore of a listing, which leaves out all that is superseded. */
export async function* targetsOf(
  { prefix, superseded }: Tree,
  listing: AsyncIterable<FileInfo>,
): AsyncGenerator<Target> {
  const older = new Set(superseded.map(({ name }) => name))
  const isOlder = (name: string): boolean => {
    for (let end = name.indexOf('/', prefix.length); end >= 0; end = name.indexOf('/', end + 1)) {
      if (older.has(name.slice(0, end + 1))) return true
    }
    return older.has(name)
  }
  for await (const file of listing) {
    const target = targetOf(prefix, file)
    if (older.size === 0 || !target.parts || !isOlder(file.name)) yield target
  }
}

/** The names of the files and folders that are directly in the folder `prefix`, with the one stored last first. */
export async function childrenOf(
  prefix: string,
  listing: AsyncIterable<FileInfo>,
  signal: AbortSignal,
): Promise<string[]> {
  const storedMs = new Map<string, number>()
  for await (const file of listing) {
    throwIfAborted(signal)
    const child = targetOf(prefix, file).parts?.[0]
    if (child !== undefined) storedMs.set(child, Math.max(storedMs.get(child) ?? 0, Date.parse(file.storedAt)))
  }
  return [...storedMs.keys()].sort((a, b) => (storedMs.get(b) ?? 0) - (storedMs.get(a) ?? 0))
}
