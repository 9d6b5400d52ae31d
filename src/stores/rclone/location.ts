import { absolutePath, decode, escapePart, malformed, type Options, parseOptions } from '../location-parts.js'

const OPTIONS = ['config-file'] as const
const REMOTE_NAME = /^[\p{L}\p{N}_.+@](?:[\p{L}\p{N}_.+@ -]{0,253}[\p{L}\p{N}_.+@-])?$/u
const MAX_LENGTH = 4096

export interface RcloneLocation {
  readonly kind: 'rclone'
  /** A name in rclone's configuration, or `undefined` for a local folder. */
  readonly remote: string | undefined
  /** Absolute for a local folder. */
  readonly path: string
  /** The place as rclone spells it. It goes to rclone in a variable, and never on a command line. */
  readonly target: string
  /** The one spelling. It keeps the configuration file, which decides what the remote's name means. */
  readonly url: string
  readonly options: Options<typeof OPTIONS>
}

function splitTarget(text: string): Pick<RcloneLocation, 'remote' | 'path'> {
  if (/^:local:./.test(text)) return { remote: undefined, path: absolutePath(text.slice(':local:'.length)) }
  // Parameters may hold a password, and some of them name a program to run.
  if (/^:|^[^/\\:]*,/.test(text)) {
    throw malformed('a connection string could hold a secret. Make a remote with "rclone config", and give its name')
  }
  const isDrive = process.platform === 'win32' && /^[a-z]:/i.test(text)
  const [, remote, path] = (!isDrive && /^([^/\\:]*):(.*)$/s.exec(text)) || []
  if (remote === undefined || path === undefined) {
    // A bare word is more likely a remote without its colon than a folder on this machine.
    if (/[/\\]/.test(text)) return { remote: undefined, path: absolutePath(text) }
    throw malformed('it must be like rclone:REMOTE:path, or rclone:./path for a local folder')
  }
  if (!REMOTE_NAME.test(remote)) throw malformed('"rclone:" must be followed by the name of a remote, and a colon')
  if (path.startsWith('//') && path.includes('@')) throw malformed("credentials go in rclone's configuration")
  const parts = path.split('/').filter((part) => part !== '' && part !== '.')
  if (parts.includes('..')) throw malformed('the path on a remote may not have ".."')
  return { remote, path: (path.startsWith('/') ? '/' : '') + parts.join('/') }
}

/** `address` is what follows "rclone:". */
export function parseRclone(address: string, query: string): RcloneLocation {
  const text = decode(address)
  if (text.length > MAX_LENGTH || /[\p{Cc}\p{Cs}]/u.test(text)) {
    throw malformed(`it has at most ${MAX_LENGTH} characters, and no control character`)
  }
  const { remote, path } = splitTarget(text)
  const target = remote === undefined ? path : `${remote}:${path}`
  const given = parseOptions(query, OPTIONS)['config-file']
  const config = given && absolutePath(given)
  // A space at the end of a saved location would be trimmed.
  const url = `rclone:${escapePart(target)}${config ? `?config-file=${escapePart(config)}` : ''}`.replace(
    /\s$/,
    encodeURI,
  )
  return { kind: 'rclone', remote, path, target, url, options: config ? { 'config-file': config } : {} }
}
