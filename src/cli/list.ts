import type { Command } from 'commander'
import type { FileInfo } from '../index.js'
import { formatSize } from './arguments.js'
import { action, EXIT, type Session } from './session.js'

function line({ name, size, version, storedAt }: FileInfo): string {
  return `${formatSize(size).padStart(9)}  ${`v${version}`.padEnd(5)}  ${storedAt.slice(0, 19)}Z  ${name}`
}

function listCommand(session: Session, prefix: string | undefined): Promise<number> {
  return session.withVault(async (vault) => {
    const files: FileInfo[] = []
    for await (const file of vault.list(prefix)) files.push(file)
    session.print({ ok: true, files }, () => files.map(line))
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
    .action(action(listCommand))
  program
    .command('versions')
    .description("list a file's retained versions")
    .argument('<name>')
    .action(action(versionsCommand))
}
