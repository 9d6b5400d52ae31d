import { createRequire } from 'node:module'
import { Command, CommanderError } from 'commander'
import { printable } from '../common/text.js'
import { parseDuration } from './arguments.js'
import { EXIT } from './session.js'

/** Some commands, which add themselves to the program. */
export interface Group {
  register(program: Command): void
}

const EPILOGUE = `
"-" is standard input or output. Sizes may have units, as in 4MiB. Put "--" before a name that begins with a dash.
Exit codes: 0 fine, 1 other failure, 2 wrong usage, 3 damage found or redundancy reduced,
4 data cannot be restored, 5 a snapshot is stored but some files were skipped, 130 interrupted.`

export async function main(args: readonly string[], groups: readonly Group[]): Promise<void> {
  const program = new Command('tallystick')
    .description('Spreads files over stores that you cannot fully trust, audits them cheaply, and repairs them.')
    .version(createRequire(import.meta.url)('../../package.json').version)
    .option('--vault <dir>', 'the vault (default: $TALLYSTICK_VAULT, or the data folder of this user)')
    .option('--json', 'print only JSON on standard output')
    .option(
      '--timeout <time>',
      'how long one call to a store may take (default: as long as it makes progress)',
      parseDuration,
    )
    .option(
      '--passphrase-file <file>',
      'the passphrase of a locked key or a deposit (default: $TALLYSTICK_PASSPHRASE, or ask)',
    )
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(text.split('\n').map(printable).join('\n')) })
    .showHelpAfterError('Add --help to see the usage.')
    .addHelpText('after', EPILOGUE)
    .exitOverride()
  for (const group of groups) group.register(program)

  try {
    await program.parseAsync(args, { from: 'user' })
  } catch (error) {
    if (!(error instanceof CommanderError)) throw error
    process.exitCode = error.exitCode === 0 ? EXIT.fine : EXIT.usage
    if (error.exitCode === 0 || !args.includes('--json')) return
    const message = error.code === 'commander.help' ? 'No command was given.' : error.message.replace(/^error: /, '')
    console.log(printable(JSON.stringify({ ok: false, error: { code: 'INVALID_ARGUMENT', message } })))
  }
}
