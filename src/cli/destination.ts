import { lstat, mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { codeOf, TallystickError } from '../common/errors.js'
import { cannotMakeFolder } from '../common/files.js'
import { quote } from '../common/text.js'
import { refusedNames } from './collisions.js'
import type { Branch, Target } from './tree.js'

/** Refuses a link, which could lead out of the destination. */
async function makeFolder(folder: string): Promise<void> {
  await mkdir(folder).catch((cause) => {
    if (codeOf(cause) !== 'EEXIST') throw cannotMakeFolder(folder, cause)
  })
  const info = await lstat(folder).catch((cause) => Promise.reject(cannotMakeFolder(folder, cause)))
  if (!info.isDirectory()) throw new TallystickError('IO', `${quote(folder)} is a file or a link, not a folder.`)
}

function newestFirst({ children }: Branch): string[] {
  const storedMs = ({ fileMs, folderMs }: Branch): number => Math.max(fileMs, folderMs)
  return [...children].sort(([, a], [, b]) => storedMs(b) - storedMs(a)).map(([name]) => name)
}

/** The folder that a tree is restored to. Each name gets a place inside it that no other name has, or an error. */
export class Destination {
  readonly #path: string
  readonly #root: Branch
  readonly #signal: AbortSignal
  readonly #refused = new Map<Branch, Promise<Map<string, string>>>()

  constructor(path: string, root: Branch, signal: AbortSignal) {
    this.#path = path
    this.#root = root
    this.#signal = signal
  }

  /** Makes the folders that a target needs, and gives its path. */
  async prepare({ name, parts, isFolder }: Target): Promise<string> {
    if (!parts) throw new TallystickError('IO', `${quote(name)} is not a path inside the folder. Get it by itself.`)
    let path = this.#path
    let branch: Branch | undefined = this.#root
    for (const [depth, part] of parts.entries()) {
      const reason = branch && (await this.#refusedIn(path, branch)).get(part)
      if (reason) throw new TallystickError('IO', `${quote(name)} is not restored: ${reason}.`)
      path = join(path, part)
      branch = branch?.children.get(part)
      if (isFolder || depth < parts.length - 1) await makeFolder(path)
    }
    return path
  }

  #refusedIn(folder: string, branch: Branch): Promise<Map<string, string>> {
    const refused = this.#refused.get(branch) ?? refusedNames(folder, newestFirst(branch), this.#signal)
    this.#refused.set(branch, refused)
    return refused
  }
}
