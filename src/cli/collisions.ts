// Many disks ignore case or Unicode form, each by rules of its own, so the disk is asked: the names are created in an
// empty folder, which inherits its parent's rules. Comparing inode numbers would not do, since a FUSE mount may give each
// spelling of one file a number of its own.
import { chmodSync, closeSync, openSync, unlinkSync } from 'node:fs'
import { mkdtemp, readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { ignore } from '../common/async.js'
import { codeOf, messageOf, throwIfAborted } from '../common/errors.js'
import { quietly } from '../common/files.js'
import { quote } from '../common/text.js'

const NAMES_IN_A_TURN = 256

/** Names that every disk in common use takes as they are, unless they differ only in case. A tilde may be a short name's. */
const PLAIN = /^[\w!#$%&'()+,.;=@[\]^{} -]{1,128}(?<![. ])$/

/** Tells whether the names in one folder are worth trying on the disk. They must come in the order of a listing. */
export class NameScreen {
  /** Of two names that differ only in case, the one that is listed first has a capital. */
  readonly #withCapitals = new Set<string>()
  #count = 0
  #doubtful = false

  add(name: string): void {
    this.#count++
    if (this.#doubtful) return
    const lower = name.toLowerCase()
    this.#doubtful = !PLAIN.test(name) || this.#withCapitals.has(lower)
    if (lower !== name) this.#withCapitals.add(lower)
  }

  get doubtful(): boolean {
    return this.#doubtful && this.#count > 1
  }
}

/** Only to word the message. It decides nothing. */
function likeness(name: string): string {
  return name.normalize('NFKC').toUpperCase()
}

async function tryNames(trial: string, names: readonly string[], signal: AbortSignal): Promise<Map<string, string>> {
  const refused = new Map<string, string>()
  let taken: Map<string, string> | undefined
  for (const [index, name] of names.entries()) {
    try {
      closeSync(openSync(join(trial, name), 'wx'))
      taken?.set(likeness(name), name)
    } catch (error) {
      taken ??= new Map(names.slice(0, index).map((earlier) => [likeness(earlier), earlier]))
      const twin = taken.get(likeness(name))
      const other = twin === undefined ? 'another name in its folder' : quote(twin)
      refused.set(
        name,
        codeOf(error) === 'EEXIST'
          ? `this disk does not tell ${quote(name)} from ${other}. Get it by itself, under another name`
          : `this disk did not take the name ${quote(name)} (${codeOf(error) ?? messageOf(error)})`,
      )
    }
    if ((index + 1) % NAMES_IN_A_TURN === 0) await new Promise(setImmediate)
    throwIfAborted(signal)
  }
  return refused
}

/**
 * Those of `names` that cannot have a place of their own in `folder`, each with the reason. Of names that collide, one
 * that the folder already holds keeps its place, so that a second run never swaps them. Otherwise the first does.
 */
export async function refusedNames(
  folder: string,
  names: readonly string[],
  signal: AbortSignal,
): Promise<Map<string, string>> {
  if (names.length < 2) return new Map()
  const listed = new Set(await readdir(folder).catch(() => []))
  const absent = names.filter((name) => !listed.has(name))
  // Names that a folder lists side by side are distinct.
  if (absent.length === 0) return new Map()
  let trial: string
  try {
    trial = await mkdtemp(join(folder, '.tallystick-'))
  } catch (error) {
    return new Map(absent.map((name) => [name, `${quote(folder)} cannot be written: ${messageOf(error)}`]))
  }
  // The umask may have taken the owner's rights.
  quietly(() => chmodSync(trial, 0o700))
  try {
    return await tryNames(trial, [...names.filter((name) => listed.has(name)), ...absent], signal)
  } finally {
    // `rm` alone would remove them all at once, at a cost in memory for each.
    for (const name of names) quietly(() => unlinkSync(join(trial, name)))
    await rm(trial, { recursive: true, force: true }).catch(ignore)
  }
}
