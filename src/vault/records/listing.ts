import type { OwnHead } from '../../catalog/listing.js'
import type { FileState } from '../../catalog/records.js'
import { isSetAside } from '../../catalog/shelved.js'
import { notFound } from '../../common/file-names.js'
import { openManifest } from '../format/manifest.js'
import { type FileInfo, fileInfo, versionInfo } from './file-info.js'
import { checkText } from './names.js'
import type { Records } from './revisions.js'
import type { Selected } from './selection.js'
import { exists, isEntry, opened, pickVersion, retained, stateOf } from './versions.js'

/** A file is listed even if its manifest in the catalog is damaged, so that its owner can see it and remove it. */
function ownInfo(context: Records, head: OwnHead): FileInfo {
  const { id, name, version, stamp, size, generation, manifest } = head
  if (name === undefined || context.keys.fileId(name) !== id) throw context.catalog.damaged("a file's name has changed")
  try {
    return versionInfo(
      name,
      openManifest(context, { file: id, version, stamp, generation }, manifest ?? new Uint8Array()),
    )
  } catch {
    return fileInfo(name, size, head)
  }
}

/** Pages of the files whose names begin with `prefix`, which may be a hidden one. */
export async function* pagesUnder(context: Records, prefix: string): AsyncGenerator<FileInfo[]> {
  for await (const heads of context.catalog.heads(prefix)) {
    yield heads.map((head) => (isEntry(head) ? versionInfo(head.name, opened(context, head)) : ownInfo(context, head)))
  }
}

export async function* list(context: Records, prefix = ''): AsyncGenerator<FileInfo[]> {
  yield* pagesUnder(context, checkText('A prefix', prefix))
}

/** The retained versions, oldest first. */
export async function versions(context: Records, name: string): Promise<FileInfo[]> {
  const state = await stateOf(context, name)
  if (!exists(state)) throw notFound(name)
  return retained(state).map((record) => versionInfo(name, opened(context, record)))
}

export async function stat(context: Records, name: string): Promise<FileInfo> {
  return versionInfo(name, pickVersion(context, name, await stateOf(context, name)))
}

/** The files and packs whose states pass a test. Removed ones count, and those that are set aside do not. */
export async function filesWhere(context: Records, wanted: (state: FileState) => boolean): Promise<Selected[]> {
  const files: Selected[] = []
  for await (const state of context.catalog.states()) {
    if (!isSetAside(state) && wanted(state)) files.push({ id: state.id, size: state.size, version: state.version })
  }
  return files
}
