import { codeOf } from '../common/errors.js'
import { folderPrefix, notFound } from '../common/file-names.js'
import type { FileInfo, Vault } from '../index.js'

/** The stored file with this name, if there is one. */
export function fileNamed(vault: Vault, name: string): Promise<FileInfo | undefined> {
  return vault.stat(name).catch((error) => (codeOf(error) === 'NOT_FOUND' ? undefined : Promise.reject(error)))
}

/** The names that `name` stands for: that of a file, or else those of the files in a folder. */
export async function namesMeant(vault: Vault, name: string): Promise<string[]> {
  if (!name.endsWith('/') && (await fileNamed(vault, name))) return [name]
  const names: string[] = []
  for await (const file of vault.list(folderPrefix(name))) names.push(file.name)
  if (names.length === 0) throw notFound(name)
  return names
}
