// Walks and makes the folders of a remote.
import { Limiter, mapAhead } from '../../common/async.js'
import { TallystickError } from '../../common/errors.js'
import { quote } from '../../common/text.js'
import { MAX_LISTED_OBJECTS } from '../listing.js'
import { fault } from '../reply.js'
import type { Entry, Remote } from './remote.js'

const FOLDERS_AT_ONCE = 4

/** One turn for all stores, since two of them may be about to make the same parent on one remote. */
const making = new Limiter(1)

export interface File extends Entry {
  readonly path: string
}

export function pathIn(folder: string, name: string): string {
  return folder === '' ? name : `${folder}/${name}`
}

/** rclone looks into only one of two folders with one name, so what the other holds would pass for absent. */
function foldersIn(parent: string, entries: readonly Entry[], isWanted: (path: string) => boolean): Set<string> {
  const folders = new Set<string>()
  for (const { name, isFolder } of entries) {
    const path = pathIn(parent, name)
    if (!isFolder || !isWanted(path)) continue
    if (folders.has(path)) {
      const advice = 'Merge them with "rclone dedupe --dedupe-mode newest REMOTE:path".'
      throw new TallystickError('STORE_FAULT', `The remote has two folders called ${quote(path)}. ${advice}`)
    }
    folders.add(path)
  }
  return folders
}

/** The files under `start`, one level after another. `isWanted` chooses the folders to enter, and must limit the depth. */
export async function* walk(
  start: string,
  list: (folder: string) => Promise<readonly Entry[]>,
  isWanted: (folder: string) => boolean,
): AsyncGenerator<File> {
  let count = 0
  for (let level = [start]; level.length > 0; ) {
    const listings = mapAhead(level, FOLDERS_AT_ONCE, async (folder) => ({ folder, entries: await list(folder) }))
    level = []
    for await (const { folder, entries } of listings) {
      count += entries.length
      if (count > MAX_LISTED_OBJECTS) throw fault(`it lists more than ${MAX_LISTED_OBJECTS} objects`)
      for (const inner of foldersIn(folder, entries, isWanted)) level.push(inner)
      const files = new Map(entries.filter(({ isFolder }) => !isFolder).map((entry) => [entry.name, entry]))
      for (const [name, entry] of files) if (!name.includes('/')) yield { ...entry, path: pathIn(folder, name) }
    }
  }
}

/** Makes folders on a remote that would let two writers each make their own. Others make them as they are needed. */
export class FolderMaker {
  readonly #remote: Remote
  /** A store never removes a folder. */
  readonly #known = new Set<string>()

  constructor(remote: Remote) {
    this.#remote = remote
  }

  async makeFor(path: string, signal: AbortSignal | undefined): Promise<void> {
    const parts = path.split('/').slice(0, -1)
    const isMade = (): boolean => this.#known.has(parts.join('/'))
    if (isMade()) return
    await making.run(async () => {
      if (!this.#known.has('')) await this.#remote.makeFolder('', signal)
      this.#known.add('')
      let parent = ''
      for (const part of parts) {
        const folder = pathIn(parent, part)
        if (!this.#known.has(folder)) await this.#look(parent, signal)
        if (!this.#known.has(folder)) {
          await this.#remote.makeFolder(folder, signal)
          // Another process may have made one too. That must be found out before anything is put in either.
          await this.#look(parent, signal)
          this.#known.add(folder)
        }
        parent = folder
      }
    })
  }

  async #look(parent: string, signal: AbortSignal | undefined): Promise<void> {
    const entries = (await this.#remote.list(parent, signal)) ?? []
    const isOurs = (path: string): boolean => /^[a-z0-9_./-]+$/.test(path)
    for (const folder of foldersIn(parent, entries, isOurs)) this.#known.add(folder)
  }
}
