import { throwIfAborted } from '../common/errors.js'
import { folderPrefix, notFound } from '../common/file-names.js'
import { plural, quote } from '../common/text.js'
import type { CallOptions, Vault } from '../index.js'
import { Faults } from '../stores/faults.js'
import { JsonList } from './long-json.js'
import { fileNamed } from './lookup.js'
import { warnOfFault } from './report.js'
import { EXIT, type Session, usageError } from './session.js'
import { Waves } from './waves.js'

type Named = { readonly name: string }

/** Runs `remove` on everything in a listing. The first failure ends it. */
async function removeAll(
  session: Session,
  listing: AsyncIterable<Named>,
  total: number | undefined,
  remove: (name: string, options: CallOptions) => Promise<unknown>,
  onTaken?: (name: string) => void,
): Promise<void> {
  const waves = new Waves(session, { total, unit: 'files' })
  await waves.run(async () => {
    for await (const { name } of listing) {
      await waves.pause()
      onTaken?.(name)
      await waves.add({ name, size: 0, run: (options) => remove(name, options).catch((error) => waves.giveUp(error)) })
    }
  })
}

/** Refuses a folder unless `recursive`. Gives the number of its files, if that had to be counted. */
async function checkFolder(
  session: Session,
  vault: Vault,
  name: string,
  recursive = false,
): Promise<number | undefined> {
  if (recursive && !session.showsProgress) return undefined
  let count = 0
  let others = false
  for await (const file of vault.list(folderPrefix(name))) {
    throwIfAborted(session.signal)
    count++
    others ||= file.name !== name
  }
  if (recursive || !others) return count
  const folder = `${quote(folderPrefix(name))} is a folder of ${plural(count, 'file')}`
  throw usageError(`${folder}. To remove them all, use --recursive.`)
}

export function removeCommand(session: Session, name: string, flags: { recursive?: boolean }): Promise<number> {
  return session.withVault(async (vault) => {
    const removed = new JsonList<string>(session.json)
    const faults = new Faults()
    let last = name
    const remove = async (each: string, options: CallOptions): Promise<void> => {
      faults.add(...(await vault.remove(each, options)).faults)
    }
    // A name is listed when its removal is asked for, which keeps them in order. After a failure none is printed.
    const list = (each: string): void => {
      removed.push(each)
      last = each
    }
    if (!name.endsWith('/') && (await fileNamed(vault, name))) {
      list(name)
      await remove(name, { signal: session.signal })
    } else {
      const prefix = folderPrefix(name)
      const total = await checkFolder(session, vault, name, flags.recursive)
      await removeAll(session, vault.list(prefix), total, remove, list)
      // These go last, so that files which an interruption leaves keep their folders' modes.
      if (flags.recursive || removed.length > 0) {
        await removeAll(session, vault.folders(prefix), undefined, (each, options) =>
          vault.setFolder(each, undefined, options),
        )
      }
      if (removed.length === 0) throw notFound(name)
    }
    for (const fault of faults.list()) warnOfFault(session, fault, 'gc or repair will tell it of the removal.')
    await session.printLong({ ok: true, removed, faults: faults.list() }, () => [
      `Removed ${removed.length === 1 ? quote(last) : plural(removed.length, 'file')}. To free the space: ${session.command('gc')}`,
    ])
    return EXIT.fine
  })
}
