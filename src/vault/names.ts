import type { FileRecord } from '../catalog/records.js'
import { invalid } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { Context } from './context.js'
import { MAX_NAME_BYTES } from './format/manifest.js'
import { type FileInfo, fileInfo } from './reports.js'

function checkText(what: string, text: unknown): string {
  if (typeof text !== 'string' || !text.isWellFormed()) throw invalid(what, 'well-formed Unicode text', text)
  if (Buffer.byteLength(text) <= MAX_NAME_BYTES) return text
  throw new TallystickError('LIMIT_EXCEEDED', `${what} may have at most ${MAX_NAME_BYTES} bytes of UTF-8.`)
}

/** A name is any text, kept exactly. */
export function checkName(name: unknown): string {
  if (name === '') throw invalid('A name', 'at least one character', name)
  return checkText('A name', name)
}

export function notFound(name: string): TallystickError {
  return new TallystickError(
    'NOT_FOUND',
    `The vault has no file named ${quote(name)}. "tallystick ls" lists its files.`,
  )
}

export async function* list(context: Context, prefix = ''): AsyncGenerator<FileInfo> {
  for await (const file of context.catalog.list(checkText('A prefix', prefix))) {
    if (file.name === undefined || context.keys.fileId(file.name) !== file.id) {
      throw context.catalog.damaged("a file's name has changed")
    }
    yield fileInfo(file.name, file.size, file)
  }
}

/** What the names of the files in the folder `name` begin with. */
export function folderPrefix(name: string): string {
  return name.endsWith('/') ? name : `${name}/`
}

/** The files that `names` stand for: each is a file's name or else a folder's. Without names, every file. */
export async function selectFiles(context: Context, names?: readonly string[]): Promise<FileRecord[]> {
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
