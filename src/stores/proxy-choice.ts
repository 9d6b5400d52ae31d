// Which proxy, if any, the environment names for an address.
import { BlockList, isIP } from 'node:net'
import { unescape as percentDecoded } from 'node:querystring'
import { TallystickError } from '../common/errors.js'

/** In `NO_PROXY`, this sends loopback through the proxy too. Chromium's bypass list has the same entry. */
const EVEN_LOOPBACK = '<-loopback>'
const LOOPBACK = ['localhost', '127.0.0.0/8', '::1']

export interface HttpProxy {
  /** Without credentials. */
  readonly origin: string
  /** For messages: the address, and the variable that gave it. */
  readonly name: string
  /** What every request to the proxy carries. */
  readonly headers: Readonly<Record<string, string>>
}

/** The host as a socket takes it: an IPv6 address has no brackets. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, '')
}

export function portOf(url: URL): string {
  return url.port || (url.protocol === 'https:' ? '443' : '80')
}

/** The name under which a variable is set. Lowercase goes first, and an empty one counts as unset. */
function spellingOf(name: string): string | undefined {
  return [name, name.toUpperCase()].find((spelling) => process.env[spelling]?.trim())
}

function isInRange(address: string, range: string): boolean {
  const [, network = '', bits] = /^([^/]*)(?:\/(\d{1,3}))?$/.exec(range) ?? []
  const [family, width] = isIP(address) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const)
  if (isIP(network) !== isIP(address) || Number(bits) > width) return false
  const list = new BlockList()
  list.addSubnet(network, Number(bits ?? width), family)
  return list.check(address, family)
}

function matches(url: URL, entry: string): boolean {
  if (entry === '*') return true
  const [, pattern = entry, port] = /^\[(.*)\](?::(\d+))?$/.exec(entry) ?? /^([^:]*):(\d+)$/.exec(entry) ?? []
  if (port !== undefined && port !== portOf(url)) return false
  const host = hostOf(url).replace(/\.$/, '')
  if (isIP(host)) return isInRange(host, pattern)
  return `.${host}`.endsWith(`.${pattern.replace(/^\*?\.|\.$/g, '')}`)
}

function isExempt(url: URL): boolean {
  const variable = spellingOf('no_proxy')
  const entries = (variable && process.env[variable]?.toLowerCase().match(/[^\s,]+/g)) || ([] as string[])
  return [...entries, ...(entries.includes(EVEN_LOOPBACK) ? [] : LOOPBACK)].some((entry) => matches(url, entry))
}

/** Throws if the variable is unusable, since going round a proxy is not ours to decide. No message repeats its value. */
export function proxyFor(origin: string): HttpProxy | undefined {
  const target = new URL(origin)
  const variable = spellingOf(target.protocol === 'https:' ? 'https_proxy' : 'http_proxy')
  if (!variable || isExempt(target)) return undefined
  const value = process.env[variable]?.trim() ?? ''
  const text = /^\w+:\/\//.test(value) ? value : `http://${value}`
  const url = URL.canParse(text) ? new URL(text) : undefined
  // After an unescaped "/", "?" or "#" in a password, what passes for the host is a part of the credentials.
  if (!url || !/^https?:$/.test(url.protocol) || (url.pathname + url.search + url.hash).includes('@')) {
    const form =
      'an HTTP proxy, as http://host:port or http://user:password@host:port with the password percent-encoded'
    throw new TallystickError('STORE_UNREACHABLE', `${variable} must name ${form}. Or add the store to NO_PROXY.`)
  }
  const credentials = Buffer.from(percentDecoded(`${url.username}:${url.password}`)).toString('base64')
  return {
    origin: url.origin,
    name: `${url.origin} (${variable})`,
    headers: url.username || url.password ? { 'proxy-authorization': `Basic ${credentials}` } : {},
  }
}
