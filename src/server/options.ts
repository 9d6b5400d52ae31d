import { lookup } from 'node:dns/promises'
import { BlockList } from 'node:net'
import { createSecureContext } from 'node:tls'
import { ignore } from '../common/async.js'
import { checkInteger, invalid } from '../common/check.js'
import { messageOf, TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import { checkToken } from '../stores/credentials.js'
import { checkTimeout } from '../stores/deadline.js'
import type { Store } from '../stores/store.js'

/** A hundred years. */
const MAX_RETAIN_MS = 36_525 * 86_400_000

export interface ServerOptions {
  /** What to serve: a store's location, or a store, which the server does not close. */
  readonly store: string | Store
  /** The owner's token: 32 to 512 printable ASCII characters, chosen at random. */
  readonly token: string
  /** Tokens that may ask only for proofs and metrics, beside the one that derives from `token`. */
  readonly auditorTokens?: readonly string[]
  /** Default `127.0.0.1`. An address that is not loopback needs `tls` or `behindProxy`. */
  readonly host?: string
  /** Default 7411. With 0, the system chooses. */
  readonly port?: number
  /** A certificate chain and its private key, as PEM. */
  readonly tls?: { readonly cert: string; readonly key: string }
  /** Allows plain HTTP on any address, because something in front encrypts. */
  readonly behindProxy?: boolean
  /** The most that the objects may add up to. Default: no limit. */
  readonly quotaBytes?: number
  /** Keeps whatever is deleted or replaced for this long, by the server's clock. It counts toward the quota. */
  readonly retainMs?: number
  /** The owner's requests in progress, beyond which the answer is 503. Default 512. */
  readonly maxRequests?: number
  /** A connection that is silent for this long is closed. Default 60,000. */
  readonly idleTimeoutMs?: number
  /** How long any one call to the store may take. By default, as long as it makes progress. */
  readonly timeoutMs?: number
  /** Called at the end of each request. */
  readonly onRequest?: (entry: RequestEntry) => void
}

/** A finished request. It never holds a token. */
export interface RequestEntry {
  readonly route: string
  /** The name or prefix that an accepted caller gave, if it is valid. */
  readonly object?: string
  /** 499 if the connection was lost first. */
  readonly status: number
  readonly scope?: 'owner' | 'auditor'
  /** The peer's address. */
  readonly client?: string
  readonly bytesIn: number
  readonly bytesOut: number
  readonly durationMs: number
  readonly error?: string
}

/** The options that do not depend on how clients reach the server. */
export type StoreServerOptions = Pick<
  ServerOptions,
  'store' | 'quotaBytes' | 'retainMs' | 'maxRequests' | 'timeoutMs' | 'onRequest'
>

export type StoreSettings = StoreServerOptions & Required<Pick<ServerOptions, 'maxRequests' | 'onRequest'>>

export type Settings = StoreSettings &
  Required<Pick<ServerOptions, 'token' | 'auditorTokens' | 'host' | 'port' | 'idleTimeoutMs'>> &
  Pick<ServerOptions, 'tls'>

function checkTls(tls: ServerOptions['tls']): ServerOptions['tls'] {
  if (tls === undefined) return undefined
  if (!tls?.cert || !tls.key) throw invalid('tls', 'a certificate and its key', tls)
  try {
    createSecureContext({ cert: tls.cert, key: tls.key })
  } catch (error) {
    throw new TallystickError('INVALID_ARGUMENT', `The TLS certificate and key do not work: ${messageOf(error)}.`)
  }
  return { cert: tls.cert, key: tls.key }
}

/** The address to bind. A name is resolved once, so that the address that is judged is the one that is used. */
async function addressOf(host: unknown, isProtected: boolean): Promise<string> {
  if (typeof host !== 'string' || host === '') throw invalid('host', 'an address or a host name', host)
  const found = await lookup(host.replace(/^\[(.*)\]$/, '$1')).catch(ignore)
  if (!found) throw new TallystickError('INVALID_ARGUMENT', `The host ${quote(host)} has no address.`)
  const loopback = new BlockList()
  loopback.addSubnet('127.0.0.0', 8)
  loopback.addAddress('::1', 'ipv6')
  if (isProtected || loopback.check(found.address, found.family === 6 ? 'ipv6' : 'ipv4')) return found.address
  throw new TallystickError(
    'INVALID_ARGUMENT',
    `On ${quote(host)}, tokens would cross the network unencrypted. Give a certificate (--tls-cert and --tls-key), ` +
      'or say that a proxy in front encrypts (--behind-proxy).',
  )
}

export function checkStoreOptions(options: StoreServerOptions): StoreSettings {
  const { store, quotaBytes, retainMs, onRequest = ignore } = options
  if (typeof store !== 'string' && typeof store?.read !== 'function') throw invalid('store', 'a store', store)
  if (typeof onRequest !== 'function') throw invalid('onRequest', 'a function', onRequest)
  return {
    store,
    quotaBytes: quotaBytes === undefined ? undefined : checkInteger('quotaBytes', quotaBytes),
    retainMs: retainMs === undefined ? undefined : checkInteger('retainMs', retainMs, 1, MAX_RETAIN_MS),
    maxRequests: checkInteger('maxRequests', options.maxRequests ?? 512, 1, 65536),
    timeoutMs: checkTimeout(options.timeoutMs),
    onRequest,
  }
}

export async function checkOptions(options: ServerOptions): Promise<Settings> {
  if (typeof options !== 'object' || options === null) {
    throw new TallystickError('INVALID_ARGUMENT', 'options must be an object with a store and a token.')
  }
  const { auditorTokens = [] } = options
  const common = checkStoreOptions(options)
  const token = checkToken('token', options.token)
  if (!Array.isArray(auditorTokens) || auditorTokens.includes(token)) {
    throw new TallystickError('INVALID_ARGUMENT', "The auditors' tokens must be a list without the owner's token.")
  }
  const tls = checkTls(options.tls)
  return {
    ...common,
    token,
    auditorTokens: auditorTokens.map((each) => checkToken('Each of auditorTokens', each)),
    tls,
    port: checkInteger('port', options.port ?? 7411, 0, 65535),
    idleTimeoutMs: checkInteger('idleTimeoutMs', options.idleTimeoutMs ?? 60_000, 1, 3_600_000),
    host: await addressOf(options.host ?? '127.0.0.1', tls !== undefined || options.behindProxy === true),
  }
}
