import { createRequire } from 'node:module'
import type * as Commander from 'commander'
import { printable } from '../common/text.js'
import { parseDuration } from './arguments.js'
import { EXIT } from './session.js'

interface Group {
  register(program: Commander.Command): void
}

/** The groups of commands, in the order of the help. Only the group that is asked for is loaded. */
const GROUPS: readonly [names: string, load: () => Promise<Group>][] = [
  ['init recover replace', () => import('./setup.js')],
  ['put', () => import('./put.js')],
  ['get', () => import('./get.js')],
  ['ls versions', () => import('./list.js')],
  ['update append insert cut zero rm', () => import('./edit.js')],
  ['audit repair status gc', () => import('./check.js')],
  ['serve', () => import('./serve.js')],
  ['ticket verify', () => import('./public.js')],
  ['watch', () => import('./watch.js')],
  ['robust', () => import('./robust.js')],
]

const EPILOGUE = `
"-" is standard input or output. Sizes may have units, as in 4MiB. Put "--" before a name that begins with a dash.
Exit codes: 0 fine, 1 other failure, 2 wrong usage, 3 damage found or redundancy reduced,
4 data cannot be restored, 130 interrupted.`

const require = createRequire(import.meta.url)

function commandIn(args: readonly string[]): string | undefined {
  return args.find((arg, index) => !arg.startsWith('-') && !['--vault', '--timeout'].includes(args[index - 1] ?? ''))
}

export async function main(args: readonly string[]): Promise<void> {
  const { Command, CommanderError }: typeof Commander = require('commander')
  const program = new Command('tallystick')
    .description('Spreads files over stores that you cannot fully trust, audits them cheaply, and repairs them.')
    .version(require('../../package.json').version)
    .option('--vault <dir>', 'the vault (default: $TALLYSTICK_VAULT, or the data folder of this user)')
    .option('--json', 'print only JSON on standard output')
    .option('--timeout <time>', 'how long one call to a store may take (default: 60s)', parseDuration)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(text.split('\n').map(printable).join('\n')) })
    .showHelpAfterError('Add --help to see the usage.')
    .addHelpText('after', EPILOGUE)
    .exitOverride()
  const asked = GROUPS.filter(([names]) => names.split(' ').includes(commandIn(args) ?? ''))
  for (const group of await Promise.all((asked.length > 0 ? asked : GROUPS).map(([, load]) => load())))
    group.register(program)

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
