// A vault's names are flat, and any text. This arranges them as a tree that a disk can hold.
import type { FileInfo } from '../index.js'

/** A stored file, or a stored empty folder, and where it belongs. */
export interface Target extends FileInfo {
  readonly isFolder: boolean
  /** Its path below the folder that is restored. Absent if its name is no such path. */
  readonly parts: readonly string[] | undefined
}

/** The older side of a name that has been both a file and a folder. A folder's name ends in a slash. */
export interface Superseded {
  readonly name: string
  readonly by: string
}

/** One name in the tree. */
export interface Branch {
  /** When it was last stored as a file, and when anything in it was last stored. -Infinity stands for never. */
  fileMs: number
  folderMs: number
  readonly children: Map<string, Branch>
}

export interface Tree {
  readonly root: Branch
  /** What to restore, which leaves out all that is superseded. */
  readonly targets: readonly Target[]
  readonly superseded: readonly Superseded[]
}

/** The parts of a stored name as a path below a folder, if it is one. */
export function partsOf(relative: string): string[] | undefined {
  const parts = relative === '' ? [] : relative.split('/')
  const forbidden =
    process.platform === 'win32' ? /^\.*$|[\0\\:]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i : /^\.{0,2}$|\0/
  return parts.some((part) => forbidden.test(part)) ? undefined : parts
}

function targetOf(prefix: string, file: FileInfo): Target {
  const isFolder = file.name.endsWith('/') && file.size === 0
  const parts = partsOf(file.name.slice(prefix.length, isFolder ? -1 : undefined))
  return { ...file, isFolder, parts: parts?.length === 0 && !isFolder ? undefined : parts }
}

function newBranch(): Branch {
  return { fileMs: -Infinity, folderMs: -Infinity, children: new Map() }
}

function add(root: Branch, { parts, isFolder, storedAt }: Target): void {
  if (!parts) return
  const storedMs = Date.parse(storedAt)
  let branch = root
  for (const part of parts) {
    branch.folderMs = Math.max(branch.folderMs, storedMs)
    const child = branch.children.get(part) ?? newBranch()
    branch.children.set(part, child)
    branch = child
  }
  if (isFolder) branch.folderMs = Math.max(branch.folderMs, storedMs)
  else branch.fileMs = storedMs
}

/** Arranges the files under `prefix`. Where a name is both a file and a folder the newer wins, and in a tie the folder. */
export function treeOf(prefix: string, files: readonly FileInfo[]): Tree {
  const all = files.map((file) => targetOf(prefix, file))
  const root = newBranch()
  for (const target of all) add(root, target)

  const superseded = new Map<string, Superseded>()
  const isCurrent = ({ parts = [], isFolder }: Target): boolean => {
    let branch: Branch | undefined = root
    for (const [depth, part] of parts.entries()) {
      branch = branch?.children.get(part)
      const needsFile = !isFolder && depth === parts.length - 1
      if (!branch || needsFile === branch.fileMs > branch.folderMs) continue
      const file = prefix + parts.slice(0, depth + 1).join('/')
      superseded.set(file, needsFile ? { name: file, by: `${file}/` } : { name: `${file}/`, by: file })
      return false
    }
    return true
  }
  const targets = all.filter(isCurrent)
  return { root, targets, superseded: [...superseded.values()] }
}
