import type { Command } from 'commander'
import { throwIfAborted } from '../common/errors.js'
import { printable } from '../common/text.js'
import type { FileInfo } from '../index.js'
import { JsonList, PIECE_LENGTH } from './long-json.js'
import { action, EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

function line({ name, size, version, storedAt, target }: FileInfo): string {
  return `${formatSize(size).padStart(9)}  ${`v${version}`.padEnd(5)}  ${storedAt.slice(0, 19)}Z  ${name}${target === undefined ? '' : ` -> ${target}`}`
}

export function listCommand(
  session: Session,
  prefix: string | undefined,
  flags: { snapshot?: string },
): Promise<number> {
  return session.withVault(async (vault) => {
    // JSON is held back until the end, so that a failure still prints one whole object.
    const files = new JsonList<FileInfo>(session.json)
    let text = ''
    for await (const file of vault.list(prefix, flags)) {
      throwIfAborted(session.signal)
      if (session.json) files.push(file)
      else text += `${printable(line(file))}\n`
      if (text.length < PIECE_LENGTH) continue
      await session.write(text)
      text = ''
    }
    if (text !== '') await session.write(text)
    await session.printLong({ ok: true, files }, () => [])
    return EXIT.fine
  })
}

function versionsCommand(session: Session, name: string): Promise<number> {
  return session.withVault(async (vault) => {
    const retained = await vault.versions(name)
    session.print({ ok: true, name, versions: retained }, () => retained.map(line))
    return EXIT.fine
  })
}

export function register(program: Command): void {
  program
    .command('ls')
    .description('list files')
    .argument('[prefix]', 'what their names begin with')
    .option('--snapshot <snapshot>', 'list what is in this snapshot')
    .action(action(listCommand))
  program
    .command('versions')
    .description("list a file's retained versions")
    .argument('<name>')
    .action(action(versionsCommand))
}
