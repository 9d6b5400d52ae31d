import type { Command } from 'commander'
import type { Source } from '../common/source.js'
import { quote } from '../common/text.js'
import type { EditOptions, Vault, WriteResult } from '../index.js'
import { parseSize } from './arguments.js'
import { type Input, withInput } from './input.js'
import { removeCommand } from './remove.js'
import { concludeWrites, warnOfFault } from './report.js'
import { action, type Session } from './session.js'
import { formatSize } from './sizes.js'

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
    return concludeWrites(session, result.faults)
  })
}

function editWith(session: Session, path: string, edit: (data: Source) => Edit): Promise<number> {
  return withInput(session, path, (input) => runEdit(session, input.size, edit(input.chunks), input))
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
