// Where each path that is backed up goes in the snapshot.
import { lstat, realpath } from 'node:fs/promises'
import { basename, dirname, join, parse, sep } from 'node:path'
import { invalid } from '../common/check.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import type { BackupSource } from '../kernels/snapshots.js'

const MAX_NAME_BYTES = 1024

export interface Source extends BackupSource {
  readonly given: string
}

/** As tar does, a path is kept as it is given, less its root and everything up to its last "..". */
function split(given: string): { base: string; names: string[] } {
  const { root } = parse(given)
  const parts = given
    .slice(root.length)
    .split(sep === '/' ? '/' : /[\\/]/)
    .filter((part) => part !== '' && part !== '.')
  const first = parts.lastIndexOf('..') + 1
  return {
    base:
      root +
      parts
        .slice(0, first)
        .map((part) => part + sep)
        .join(''),
    names: parts.slice(first),
  }
}

async function sourceAt(given: string): Promise<Source> {
  if (given === '') throw invalid('A path', 'at least one character', given)
  const { base, names } = split(given)
  try {
    // With a slash or a dot after it, a link stands for the folder that it leads to.
    const isFollowed = names.length === 0 || !given.endsWith(names.at(-1) ?? '') || /[\\/]\.$/.test(given)
    const path = isFollowed ? await realpath(given) : join(await realpath(dirname(given)), basename(given))
    await lstat(path)
    return {
      given,
      names,
      path,
      ancestors: names.slice(0, -1).map((_, depth) => base + names.slice(0, depth + 1).join(sep)),
    }
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT' || codeOf(cause) === 'ENOTDIR') {
      throw new TallystickError('NOT_FOUND', `There is nothing at ${quote(given)}, so no snapshot was made.`, { cause })
    }
    throw new TallystickError('IO', `${quote(given)} cannot be read: ${messageOf(cause)}.`, { cause })
  }
}

/** All the sources, and those of them that lie in no other. Throws if one is missing, or two want the same place. */
export async function sourcesAt(paths: readonly string[]): Promise<{ all: Source[]; outermost: Source[] }> {
  const all: Source[] = []
  for (const path of paths) all.push(await sourceAt(path))
  const outermost = new Map<string, Source>()
  for (const source of all.toSorted((a, b) => a.names.length - b.names.length)) {
    const { names } = source
    const outer = Array.from({ length: names.length + 1 }, (_, depth) =>
      outermost.get(names.slice(0, depth).join('/')),
    ).find(Boolean)
    if (!outer) outermost.set(names.join('/'), source)
    else if (join(outer.path ?? '', ...names.slice(outer.names.length)) !== source.path) {
      const problem = `${quote(outer.given)} and ${quote(source.given)} would overlap in the snapshot, although they are different places.`
      throw new TallystickError('INVALID_ARGUMENT', `${problem} Give their full, real paths.`)
    }
  }
  return { all, outermost: [...outermost.values()] }
}

/** The place of a command's output. */
export function sourceNamed(name: unknown): Source {
  const names = typeof name === 'string' && name.isWellFormed() && !/\0|\/$/.test(name) ? split(name).names : []
  if (names.length === 0 || names.length > 256 || names.some((part) => Buffer.byteLength(part) > MAX_NAME_BYTES)) {
    throw invalid('name', "a file's name for the command's output", name)
  }
  return { given: String(name), names, ancestors: [] }
}
