import { absolutePath, decode, escapePart, malformed, type Options, parseOptions, splitAt } from '../location-parts.js'

const OPTIONS = ['remote-command', 'identity-file', 'config-file'] as const
const AUTHORITY = /^(?:(\w[\w.@+-]{0,127})@)?(?:(\w[\w.-]{0,254})|\[([\da-f:.]{2,45})\])(?::(\d{1,5}))?$/i
/** Words that mean only themselves to every shell, except that "~/" is the home folder. */
const PLAIN_COMMAND = /^[\w/~.][\w/~.:@+=, -]*$/

export interface SshLocation {
  readonly kind: 'ssh'
  readonly user: string | undefined
  readonly host: string
  readonly port: number | undefined
  /** Absolute, or beginning with "~/". It goes to the server in the greeting, and never on a command line. */
  readonly folder: string
  /** Without options. */
  readonly url: string
  readonly options: Options<typeof OPTIONS>
}

/** `address` is what follows "ssh://". */
export function parseSsh(address: string, query: string): SshLocation {
  const [authority, rest] = splitAt(address, '/')
  if (/:.*@/.test(authority)) throw malformed('it may not hold a password. Use a key, or let ssh ask')
  const [, user, name, ipv6, digits] = AUTHORITY.exec(authority) ?? []
  const [host, port] = [name ?? ipv6, digits === undefined ? undefined : Number(digits)]
  if (host === undefined || port === 0 || (port ?? 22) > 65535) {
    throw malformed('it must be like ssh://host/path or ssh://user@host:22/path')
  }
  const path = decode(rest).split('/').filter(Boolean).join('/')
  if (path === '' || path === '~' || /[\p{Cc}\p{Cs}]/u.test(path) || path.length > 4096) {
    throw malformed('it must name a folder, as ssh://host/srv/store or ssh://host/~/store does')
  }
  const options = parseOptions(query, OPTIONS)
  if (!PLAIN_COMMAND.test(options['remote-command'] ?? 'tallystick')) {
    throw malformed(
      'remote-command takes plain words, without quotes or signs that a shell acts on. Name a script for more',
    )
  }
  const url = `ssh://${authority}/${escapePart(path)}`
  return { kind: 'ssh', user, host, port, folder: path.startsWith('~/') ? path : `/${path}`, url, options }
}

/** The arguments for `ssh`. Each value follows its flag or "--", so none can be taken for an option. */
export function sshArguments({ user, host, port, options }: SshLocation): string[] {
  const { 'config-file': config, 'identity-file': identity, 'remote-command': command = 'tallystick' } = options
  return [
    ...(config ? ['-F', absolutePath(config)] : []),
    ...(identity ? ['-i', absolutePath(identity), '-o', 'IdentitiesOnly=yes'] : []),
    ...(user ? ['-l', user] : []),
    ...(port ? ['-p', String(port)] : []),
    // The far end is not trusted, so it gets no terminal, agent, display or port, whatever the configuration says.
    ...['-T', '-a', '-x', '-e', 'none', '-o', 'ClearAllForwardings=yes', '-o', 'RemoteCommand=none'],
    ...['--', host, `${command} serve --stdio`],
  ]
}
