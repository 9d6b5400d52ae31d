import type { Command } from 'commander'
import { forEachAhead } from '../common/async.js'
import { folderPrefix } from '../common/file-names.js'
import type { Source } from '../common/source.js'
import { plural, quote } from '../common/text.js'
import type { EditOptions, Vault, WriteResult } from '../index.js'
import { Faults } from '../stores/faults.js'
import { formatSize, parseSize } from './arguments.js'
import { type Input, withInput } from './input.js'
import { namesMeant } from './lookup.js'
import { concludeWrites, warnOfFault } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'

type Edit = (vault: Vault, options: EditOptions) => Promise<WriteResult>

function runEdit(session: Session, total: number | undefined, edit: Edit, input?: Input): Promise<number> {
  return session.withVault(async (vault) => {
    const result = await edit(vault, {
      signal: session.signal,
      onProgress: ({ done }) => session.progress({ done, total, unit: 'bytes' }),
      // An offline store is reported once, as having missed the write.
      onFault: (fault) => fault.status !== 'unreachable' && warnOfFault(session, fault, 'reading around it.'),
    })
    session.print({ ok: !result.degraded, ...result, ...input?.doubts() }, () => [
      `${quote(result.name)} is now version ${result.version}: ${formatSize(result.size)}.`,
    ])
    return concludeWrites(session, [result])
  })
}

function editWith(session: Session, path: string, edit: (data: Source) => Edit): Promise<number> {
  return withInput(session, path, (input) => runEdit(session, input.size, edit(input.chunks), input))
}

function removeCommand(session: Session, name: string, flags: { recursive?: boolean }): Promise<number> {
  return session.withVault(async (vault) => {
    const removed = await namesMeant(vault, name)
    if (!flags.recursive && removed.some((each) => each !== name)) {
      const folder = `${quote(folderPrefix(name))} is a folder of ${plural(removed.length, 'file')}`
      throw usageError(`${folder}. To remove them all, use --recursive.`)
    }
    const faults = new Faults()
    let done = 0
    await forEachAhead(removed, 16, async (each) => {
      faults.add(...(await vault.remove(each, { signal: session.signal })).faults)
      session.progress({ done: ++done, total: removed.length, unit: 'files' })
    })
    for (const fault of faults.list()) warnOfFault(session, fault, 'gc or repair will tell it of the removal.')
    session.print({ ok: true, removed, faults: faults.list() }, () => [
      `Removed ${removed.length === 1 ? quote(removed.join()) : plural(removed.length, 'file')}. To free the space: ${session.command('gc')}`,
    ])
    return EXIT.fine
  })
}

export function register(program: Command): void {
  const named = (command: string, description: string): Command =>
    program.command(command).description(description).argument('<name>')
  const atOffset = (command: string, description: string): Command =>
    named(command, description).argument('<offset>', 'in bytes', parseSize)
  const PATH = 'a file, or - for standard input'

  for (const [command, description] of [
    ['update', 'overwrite bytes of a file, growing it if need be'],
    ['insert', 'put bytes into a file'],
  ] as const) {
    const handler = (session: Session, name: string, offset: number, path: string): Promise<number> =>
      editWith(session, path, (data) => (vault, options) => vault[command](name, offset, data, options))
    atOffset(command, description).argument('<path>', PATH).action(action(handler))
  }

  const appendCommand = (session: Session, name: string, path: string): Promise<number> =>
    editWith(session, path, (data) => (vault, options) => vault.append(name, data, options))
  named('append', 'add bytes to the end of a file').argument('<path>', PATH).action(action(appendCommand))

  for (const [command, description] of [
    ['cut', 'take bytes out of a file'],
    ['zero', 'overwrite bytes of a file with zeros'],
  ] as const) {
    const handler = (session: Session, name: string, offset: number, length: number): Promise<number> =>
      runEdit(session, length, (vault, options) => vault[command](name, offset, length, options))
    atOffset(command, description).argument('<length>', 'in bytes', parseSize).action(action(handler))
  }

  named('rm', 'remove a file, with all its versions')
    .option('-r, --recursive', 'remove every file in a folder')
    .action(action(removeCommand))
}
