import { type FileHead, PACK_VERSION } from '../../catalog/records.js'
import { CHUNK_PACKS } from '../../catalog/shelved.js'
import { collect } from '../../common/async.js'
import { invalid } from '../../common/check.js'
import { folderPrefix, notFound } from '../../common/file-names.js'
import type { Records } from './revisions.js'
import { exists, hasOwnRows, stateOf } from './versions.js'

/** A file with rows of its own, or a pack. */
export interface Selected extends Pick<FileHead, 'id' | 'size' | 'version'> {
  /** For a pack, how many of the versions in it are selected. */
  readonly count?: number
  /** Set for a pack of snapshots' chunks. */
  readonly chunks?: boolean
}

export interface Selection {
  readonly files: readonly Selected[]
  /** Which of the names in the packs are meant. Without it, all are. */
  readonly includes?: (name: string) => boolean
}

function matcher(names: ReadonlySet<string>, folders: ReadonlySet<string>): (name: string) => boolean {
  return (name) => {
    for (let end = name.indexOf('/'); end >= 0; end = name.indexOf('/', end + 1)) {
      if (folders.has(name.slice(0, end + 1))) return true
    }
    return names.has(name)
  }
}

export async function chunkPacks({ catalog }: Records): Promise<Selected[]> {
  return (await collect(catalog.list(CHUNK_PACKS))).map(({ id, size, version }) => ({
    id,
    size,
    version,
    chunks: true,
  }))
}

/** What holds the files that `names` stand for: each is a file's name or else a folder's. Without names, every file. */
export async function selectFiles(context: Records, names?: readonly string[]): Promise<Selection> {
  if (names !== undefined && !Array.isArray(names)) throw invalid('names', 'an array', names)
  const { catalog } = context
  const own = new Map<string, Selected>()
  const counts = new Map<string, number>()
  const add = ({ id, size, version }: FileHead): unknown => own.set(id, { id, size, version })
  const count = (pack: string, more: number): unknown => counts.set(pack, (counts.get(pack) ?? 0) + more)
  const [files, folders] = [new Set<string>(), new Set<string>()]
  if (names === undefined) for await (const file of catalog.list('')) add(file)
  for (const name of names ?? []) {
    const state = await stateOf(context, name)
    if (exists(state) && !name.endsWith('/')) {
      files.add(name)
      if (state.own && hasOwnRows(state)) add(state.own)
      for (const { pack } of state.entries) count(pack, 1)
      continue
    }
    const prefix = folderPrefix(name)
    folders.add(prefix)
    let any = false
    for await (const file of catalog.list(prefix)) any = Boolean(add(file))
    for (const [pack, more] of await catalog.packs.under(prefix)) any = Boolean(count(pack, more))
    if (!any) throw notFound(name)
  }
  const packs = (await catalog.packs.all())
    .filter(({ id, hasEntries }) => (names ? counts.has(id) : hasEntries))
    .map(({ id, size, live }) => ({ id, size, version: PACK_VERSION, count: Math.min(live, counts.get(id) ?? live) }))
  return {
    files: [...own.values(), ...packs, ...(names ? [] : await chunkPacks(context))],
    includes: names && matcher(files, folders),
  }
}
