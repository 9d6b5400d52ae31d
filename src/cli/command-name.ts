/** The command that some arguments ask for, before they are properly parsed. */
export function commandIn(args: readonly string[]): string | undefined {
  return args.find(
    (arg, index) =>
      !arg.startsWith('-') && !['--vault', '--timeout', '--passphrase-file'].includes(args[index - 1] ?? ''),
  )
}

export interface PlainListing {
  readonly vault?: string
  readonly json?: boolean
  readonly prefix?: string
}

/** The meaning of `ls [PREFIX]` with no flags but `--vault DIR` and `--json`, which needs no parser to be loaded. */
export function plainListing(args: readonly string[]): PlainListing | undefined {
  const at = args.indexOf('--vault')
  const vault = at < 0 ? undefined : (args[at + 1] ?? '-')
  const rest = at < 0 ? args : args.toSpliced(at, 2)
  const [command, prefix, ...more] = rest.filter((word) => word !== '--json')
  const isPlain = command === 'ls' && more.length === 0 && !prefix?.startsWith('-') && !vault?.startsWith('-')
  return isPlain ? { vault, json: rest.includes('--json'), prefix } : undefined
}
