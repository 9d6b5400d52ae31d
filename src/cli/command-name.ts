/** The command that some arguments ask for, before they are properly parsed. */
export function commandIn(args: readonly string[]): string | undefined {
  return args.find(
    (arg, index) =>
      !arg.startsWith('-') && !['--vault', '--timeout', '--passphrase-file'].includes(args[index - 1] ?? ''),
  )
}
