import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { readTextFile } from '../common/files.js'
import { throwIfLocal } from '../common/local-trouble.js'
import { quote } from '../common/text.js'
import { absolutePath, decode, escapePart, malformed, type Options, parseOptions, splitAt } from './location-parts.js'
import { parseRclone, type RcloneLocation } from './rclone/location.js'
import { parseSsh, type SshLocation } from './ssh/location.js'

const SERVER_OPTIONS = ['token-file', 'token-env', 'ca-file'] as const
const BUCKET_OPTIONS = [
  'endpoint',
  'region',
  'addressing',
  'profile',
  'credentials-file',
  'credentials-env',
  'instance-role',
  'ca-file',
] as const

export interface ServerLocation {
  readonly kind: 'server'
  /** Without options or a final slash. */
  readonly url: string
  readonly options: Options<typeof SERVER_OPTIONS>
}

export interface BucketLocation {
  readonly kind: 'bucket'
  readonly bucket: string
  /** Empty, or ending in a slash. */
  readonly prefix: string
  readonly options: Options<typeof BUCKET_OPTIONS>
}

function atMostOne(options: Record<string, string>, ...names: string[]): void {
  const given = names.filter((name) => name in options)
  if (given.length > 1) throw malformed(`${given.join(' and ')} exclude each other`)
}

/** An HTTP address in its one spelling. */
function parseAddress(text: string, what: string): string {
  if (text.includes('@')) throw malformed('credentials go in a file or a variable that an option names, not before "@"')
  const url = /^https?:\/\/[^/?#][^?#]*$/i.test(text) && URL.canParse(text) ? new URL(text) : undefined
  if (!url) throw malformed(`${what} must be an address such as https://host:port`)
  return url.origin + url.pathname.replace(/\/+$/, '')
}

function parseServer(address: string, query: string): ServerLocation {
  const options = parseOptions(query, SERVER_OPTIONS)
  atMostOne(options, 'token-file', 'token-env')
  return { kind: 'server', url: parseAddress(address, 'a storage server'), options }
}

function parseBucket(path: string, query: string): BucketLocation {
  const [bucket, rest] = splitAt(path, '/')
  if (!/^[a-z0-9][\w.-]{1,253}[a-z0-9]$/i.test(bucket)) {
    throw malformed('"s3://" must be followed by the name of a bucket. A host goes in "?endpoint=https://host:port"')
  }
  const parts = decode(rest).split('/').filter(Boolean)
  const prefix = parts.map((part) => `${part}/`).join('')
  if (parts.some((part) => /^\.\.?$|[\p{Cc}\p{Cs}\\]/u.test(part)) || Buffer.byteLength(prefix) > 768) {
    throw malformed('a prefix has at most 768 bytes, and no ".", "..", backslash or control character')
  }
  const options = parseOptions(query, BUCKET_OPTIONS)
  atMostOne(options, 'credentials-env', 'instance-role', 'credentials-file')
  atMostOne(options, 'credentials-env', 'instance-role', 'profile')
  if (options.endpoint) options.endpoint = parseAddress(options.endpoint, 'endpoint')
  if (!/^[a-z0-9][a-z0-9-]{0,62}$/i.test(options.region ?? 'any')) throw malformed('region must be like eu-west-1')
  if (!/^(path|virtual)$/.test(options.addressing ?? 'path')) throw malformed('addressing must be path or virtual')
  if ((options['instance-role'] ?? 'true') !== 'true') throw malformed('instance-role can only be true')
  return { kind: 'bucket', bucket, prefix, options }
}

/** Reads a location that `isUrl` accepts. */
export function parseLocation(location: string): ServerLocation | BucketLocation | SshLocation | RcloneLocation {
  if (location.includes('#')) throw malformed('it has a "#". Write "%23" for that sign')
  const [address, query] = splitAt(location, '?')
  if (/^rclone:/i.test(address)) return parseRclone(address.slice('rclone:'.length), query)
  const [scheme, path] = splitAt(address, '://')
  if (/^https?$/i.test(scheme)) return parseServer(address, query)
  if (/^s3$/i.test(scheme)) return parseBucket(path, query)
  if (/^ssh$/i.test(scheme)) return parseSsh(path, query)
  throw malformed('it must be a folder, or begin with https://, http://, ssh://, s3:// or rclone:')
}

/** The same location, naming its files in a way that does not depend on the working folder. */
export function withAbsolutePaths(location: string): string {
  const place = parseLocation(location)
  if (place.kind === 'rclone') return place.url
  const pairs = Object.entries(place.options).map(
    ([name, value]) => `${name}=${escapePart(name.endsWith('-file') ? absolutePath(value) : value)}`,
  )
  const [address] = splitAt(location, '?')
  return pairs.length === 0 ? address : `${address}?${pairs.join('&')}`
}

/** The text of a file that an option names. `kind` is "token", "CA" or "credentials". */
export function readOptionFile(path: string, kind: string): string {
  const what = `The ${kind} file ${quote(absolutePath(path))}`
  try {
    return readTextFile(absolutePath(path), what, 1 << 20)
  } catch (cause) {
    throwIfLocal(cause)
    const message = cause instanceof TallystickError ? messageOf(cause) : `${what} cannot be read (${codeOf(cause)}).`
    throw new TallystickError('STORE_DENIED', message)
  }
}
