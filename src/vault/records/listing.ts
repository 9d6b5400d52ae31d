import type { FileRecord, FileState } from '../../catalog/records.js'
import { invalid } from '../../common/check.js'
import { folderPrefix, notFound } from '../../common/file-names.js'
import { openManifest } from '../format/manifest.js'
import { type FileInfo, fileInfo, revisionInfo } from './file-info.js'
import { checkName, checkText } from './names.js'
import { type Records, recordOf, revisionOf } from './revisions.js'

/** A file is listed even if its manifest in the catalog is damaged, so that its owner can see it and remove it. */
function withAttributes(
  context: Records,
  name: string,
  file: FileRecord,
  generation: number,
  manifest: Uint8Array | null,
): FileInfo {
  const { id, version, stamp, size } = file
  try {
    return revisionInfo(
      name,
      openManifest(context.keys, { file: id, version, stamp, generation }, manifest ?? new Uint8Array()),
    )
  } catch {
    return fileInfo(name, size, file)
  }
}

export async function* list(context: Records, prefix = ''): AsyncGenerator<FileInfo> {
  for await (const [file, { generation, manifest }] of context.catalog.listWithManifests(
    checkText('A prefix', prefix),
  )) {
    if (file.name === undefined || context.keys.fileId(file.name) !== file.id) {
      throw context.catalog.damaged("a file's name has changed")
    }
    yield withAttributes(context, file.name, file, generation, manifest)
  }
}

/** The files that `names` stand for: each is a file's name or else a folder's. Without names, every file. */
export async function selectFiles(context: Records, names?: readonly string[]): Promise<FileRecord[]> {
  if (names !== undefined && !Array.isArray(names)) throw invalid('names', 'an array', names)
  const selected = new Map<string, FileRecord>()
  const addAll = async (prefix: string): Promise<boolean> => {
    let any = false
    for await (const file of context.catalog.list(prefix)) {
      selected.set(file.id, file)
      any = true
    }
    return any
  }
  if (names === undefined) await addAll('')
  for (const name of names ?? []) {
    const file = await context.catalog.file(context.keys.fileId(checkName(name)))
    if (file?.name !== undefined && !name.endsWith('/')) selected.set(file.id, file)
    else if (!(await addAll(folderPrefix(name)))) throw notFound(name)
  }
  return [...selected.values()]
}

/** The retained versions, oldest first. */
export async function versions(context: Records, name: string): Promise<FileInfo[]> {
  const state = await context.catalog.file(context.keys.fileId(checkName(name)))
  if (state?.name === undefined) throw notFound(name)
  return state.revisions.map((record) => revisionInfo(name, revisionOf(context, record)))
}

export async function stat(context: Records, name: string): Promise<FileInfo> {
  const record = recordOf(context, name, await context.catalog.file(context.keys.fileId(checkName(name))))
  return revisionInfo(name, revisionOf(context, record))
}

/** The files, removed ones included, whose states pass a test. */
export async function filesWhere(
  context: Records,
  wanted: (state: FileState) => boolean,
): Promise<{ id: string; size: number }[]> {
  const files: { id: string; size: number }[] = []
  for await (const state of context.catalog.states()) if (wanted(state)) files.push({ id: state.id, size: state.size })
  return files
}
