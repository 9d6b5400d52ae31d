import { lstatSync, mkdirSync, type Stats, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { codeOf, TallystickError } from '../common/errors.js'
import { cannotMakeFolder, isTopFolder } from '../common/files.js'
import { quote } from '../common/text.js'
import type { FolderInfo } from '../index.js'
import { type Attributes, restoreFolder } from './attributes.js'
import { refusedNames } from './collisions.js'
import { Cursor } from './lookup.js'
import type { Job } from './restored.js'
import { childrenOf, type Target, type Tree } from './tree.js'
import type { Waves } from './waves.js'

/** What the owner needs to fill a folder. */
const OWNER = 0o700
const SETGID = 0o2000
/** What lets others see what a folder holds. */
const OTHERS = 0o055

/** A folder on the disk that is being filled. */
interface Open {
  /** In the vault. It ends in a slash. */
  readonly name: string
  readonly path: string
  /** Whether this run made it, so that whatever is in it is this run's too. */
  readonly fresh: boolean
  /** What it gets once it is full. */
  readonly attributes: Attributes | undefined
  refused?: Map<string, string>
}

export interface Place {
  readonly path: string
  /** Whether its folder was made by this run. Then a file that is in the way is another name's, and must stay. */
  readonly fresh: boolean
}

/** Makes a folder, or else describes what is there. */
function makeFolder(path: string, mode: number | undefined, describe: (path: string) => Stats): Stats | undefined {
  try {
    try {
      mkdirSync(path, mode)
      return undefined
    } catch (error) {
      if (codeOf(error) !== 'EEXIST' && !isTopFolder(path)) throw error
      return describe(path)
    }
  } catch (cause) {
    throw cannotMakeFolder(path, cause)
  }
}

/**
 * The folder that a tree is restored to. Each name gets a place inside it that no other name has, or an error. Names
 * must come in the order of a listing. A subfolder is its owner's alone while it is filled, and then gets its mode and time.
 */
export class Destination {
  readonly #job: Job
  readonly #tree: Tree
  readonly #waves: Waves
  readonly #folders: Cursor<FolderInfo>
  readonly #root: Open
  readonly #open: Open[] = []

  private constructor(job: Job, tree: Tree, waves: Waves, folders: Cursor<FolderInfo>, root: Open) {
    this.#job = job
    this.#tree = tree
    this.#waves = waves
    this.#folders = folders
    this.#root = root
  }

  static async make(job: Job, tree: Tree, waves: Waves, path: string): Promise<Destination> {
    const folders = new Cursor(job.vault.folders(tree.prefix))
    const root = openRoot(job, tree.prefix, path, await folders.find(tree.prefix))
    return new Destination(job, tree, waves, folders, root)
  }

  /** Makes the folders that a target needs, and gives its place. */
  async prepare({ file: { name }, parts, isFolder }: Target): Promise<Place> {
    if (!parts) throw new TallystickError('IO', `${quote(name)} is not a path inside the folder. Get it by itself.`)
    while (!name.startsWith(this.#innermost.name)) await this.#leave()
    for (const [depth, part] of parts.entries()) {
      if (depth < this.#open.length) continue
      const parent = this.#innermost
      parent.refused ??= await this.#refusedIn(parent)
      const reason = parent.refused.get(part)
      if (reason) throw new TallystickError('IO', `${quote(name)} is not restored: ${reason}.`)
      if (!isFolder && depth === parts.length - 1) return { path: join(parent.path, part), fresh: parent.fresh }
      this.#open.push(await this.#enter(parent, part, name))
    }
    return this.#innermost
  }

  /** After the last target. */
  async finish(): Promise<void> {
    while (this.#open.length > 0) await this.#leave()
    await this.#leave()
  }

  get #innermost(): Open {
    return this.#open.at(-1) ?? this.#root
  }

  async #enter(parent: Open, part: string, target: string): Promise<Open> {
    const [name, path] = [`${parent.name}${part}/`, join(parent.path, part)]
    const attributes = await this.#folders.find(name)
    const mode = attributes?.mode
    const found = makeFolder(path, mode === undefined ? undefined : OWNER, lstatSync)
    // A link could lead out of the destination.
    if (found && !found.isDirectory())
      throw new TallystickError('IO', `${quote(path)} is a file or a link, not a folder.`)
    if (found && parent.fresh) {
      throw new TallystickError('IO', `${quote(target)} is not restored: something else has taken ${quote(path)}.`)
    }
    // The umask may have taken the owner's rights, and a folder that was there may be read-only, or too open.
    if (mode !== undefined) restoreFolder(path, { mode: (mode & (found?.mode ?? SETGID)) | OWNER })
    return { name, path, fresh: !found, attributes }
  }

  async #leave(): Promise<void> {
    const { path, attributes } = this.#open.pop() ?? this.#root
    if (attributes) await this.#waves.after(() => restoreFolder(path, attributes))
  }

  /** Trying names costs as much as restoring small files, so it is spared where a collision is unlikely and harmless. */
  async #refusedIn({ name, path, fresh }: Open): Promise<Map<string, string>> {
    if (fresh && !this.#tree.doubtful.has(name)) return new Map()
    const { vault, session } = this.#job
    return refusedNames(path, await childrenOf(name, vault.list(name), session.signal), session.signal)
  }
}

/**
 * The folder that the user named may be anything, such as their home, so one that exists keeps its mode. It counts as
 * the stored folder only when a run is repeated and the modes agree, and a new one gets its mode early for that reason.
 */
function openRoot({ session, flags }: Job, name: string, path: string, stored: Attributes | undefined): Open {
  const mode = stored?.mode
  try {
    if (!isTopFolder(dirname(path))) mkdirSync(dirname(path), { recursive: true })
  } catch (cause) {
    throw cannotMakeFolder(path, cause)
  }
  const found = makeFolder(path, mode === undefined ? undefined : OWNER, statSync)
  if (found && !found.isDirectory()) throw cannotMakeFolder(path, 'a file has that name')
  const repeated = flags.force || flags.skipExisting
  if (found && !(repeated && mode !== undefined && ((found.mode | OWNER) & 0o777) === ((mode | OWNER) & 0o777))) {
    if (mode !== undefined && (mode & OTHERS) === 0 && (found.mode & OTHERS) !== 0 && process.platform !== 'win32') {
      session.warn(`${quote(name)} was private, but ${quote(path)} exists and keeps its mode, which lets others in.`)
    }
    return { name, path, fresh: false, attributes: undefined }
  }
  if (mode !== undefined) restoreFolder(path, { mode: mode | OWNER })
  return { name, path, fresh: !found, attributes: stored }
}
