// Gives `sslmode` and its files the meaning that they have for psql.
import { existsSync, readFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { join } from 'node:path'
import type { ConnectionOptions } from 'node:tls'
import { codeOf } from '../common/errors.js'
import { quote } from '../common/text.js'
import { absolutePath } from '../stores/location-parts.js'

type Options = ReadonlyMap<string, string>

/** One way to connect, as pg takes it. */
export interface Way {
  readonly ssl: ConnectionOptions | false
  readonly sslnegotiation: 'postgres' | 'direct'
}

export const PLAIN: Way = { ssl: false, sslnegotiation: 'postgres' }

const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify']
/** The values of pg's own option `ssl` that mean less than `verify-full`. */
const WEAKER_SSL = new Map([
  ['0', 'disable'],
  ['false', 'disable'],
  ['no-verify', 'no-verify'],
])

function settingOf(options: Options, name: string): string | undefined {
  return options.get(name) ?? (process.env[`PG${name.toUpperCase()}`] || undefined)
}

/** A file that the URL names must be there, and so must one that the environment names if it `isNeeded`. */
function fileOf(options: Options, name: string, usual: string, isNeeded = false): string | undefined {
  const named = settingOf(options, name)
  const folder =
    process.platform === 'win32' ? join(process.env.APPDATA ?? '', 'postgresql') : join(homedir(), '.postgresql')
  const path = named ? absolutePath(named) : join(folder, usual)
  if (!options.has(name) && !(named && isNeeded) && !existsSync(path)) return undefined
  try {
    return readFileSync(path, 'utf8')
  } catch (error) {
    throw new Error(`its ${name} ${quote(path)} cannot be read (${codeOf(error)})`)
  }
}

function modeOf(options: Options): string {
  const ssl = options.get('ssl')
  const named = options.get('sslmode') ?? (ssl && (WEAKER_SSL.get(ssl) ?? 'verify-full')) ?? process.env.PGSSLMODE
  // To pg, any of these asks for verified TLS, and a saved URL must not come to accept plain text.
  const asksForTls = ['sslrootcert', 'sslcert', 'sslkey'].some((name) => options.has(name)) || isDirect(options)
  const mode = named || (asksForTls || settingOf(options, 'sslrootcert') === 'system' ? 'verify-full' : 'prefer')
  if (!MODES.includes(mode)) throw new Error(`sslmode must be one of ${MODES.join(', ')}`)
  return mode
}

function isDirect(options: Options): boolean {
  return settingOf(options, 'sslnegotiation') === 'direct'
}

function verificationOf(options: Options, mode: string): ConnectionOptions {
  if (mode === 'no-verify') return { rejectUnauthorized: false }
  // pg's `ssl=true` has always trusted Node's authorities, whatever files psql has.
  const isPgStyle = options.has('ssl') && !options.has('sslmode') && !options.has('sslrootcert')
  if (isPgStyle || settingOf(options, 'sslrootcert') === 'system') return { rejectUnauthorized: true }
  const mustVerify = mode.startsWith('verify-')
  const ca = fileOf(options, 'sslrootcert', 'root.crt', mustVerify)
  // Anyone can get a certificate from Node's authorities, so with those the name is checked even for `verify-ca`.
  if (ca === undefined) return { rejectUnauthorized: mustVerify }
  // Node takes an empty list for no list.
  if (ca.trim() === '') throw new Error('its root certificate file is empty')
  const checks = { ca, crl: fileOf(options, 'sslcrl', 'root.crl'), rejectUnauthorized: true }
  return mode === 'verify-full' ? checks : { ...checks, checkServerIdentity: () => undefined }
}

/** The ways to try, in order. The files are read each time, so a renewed certificate is used by the next connection. */
export function waysToConnect(options: Options): Way[] {
  const mode = modeOf(options)
  if (mode === 'disable') return [PLAIN]
  const cert = fileOf(options, 'sslcert', 'postgresql.crt')
  const key = cert && fileOf(options, 'sslkey', 'postgresql.key', true)
  const ssl = { ...verificationOf(options, mode), cert, key, passphrase: options.get('sslpassword') }
  if (isDirect(options)) return [{ ssl, sslnegotiation: 'direct' }]
  const secure: Way = { ssl, sslnegotiation: 'postgres' }
  if (mode === 'allow') return [PLAIN, secure]
  return mode === 'prefer' ? [secure, PLAIN] : [secure]
}
