import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, writeFileSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { type Command, Option } from 'commander'
import { ignore } from '../common/async.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { readTextFile } from '../common/files.js'
import { printable, quote } from '../common/text.js'
import type { RequestEntry, ServerOptions } from '../server/options.js'
import { checkToken, TOKEN_VARIABLE } from '../stores/credentials.js'
import { openStore } from '../stores/open.js'
import type { Store } from '../stores/store.js'
import { isUrl } from '../stores/store.js'
import { parseCount, parseDuration, parseDurationWithUnit, parseSize } from './arguments.js'
import { exitNow } from './exit.js'
import { action, EXIT, type Session, usageError } from './session.js'

const MAX_FILE_BYTES = 1 << 20
/** A log that nobody reads must not fill the memory, or keep a stopped server from exiting. */
const MAX_UNREAD_LOG_BYTES = 1 << 20
const LAST_LINES_MS = 1000
const NETWORK_FLAGS = [
  'tokenFile',
  'auditorTokenFile',
  'host',
  'port',
  'tlsCert',
  'tlsKey',
  'behindProxy',
  'idleTimeout',
]

interface Flags {
  readonly stdio?: boolean
  readonly tokenFile?: string
  readonly auditorTokenFile?: string
  readonly host?: string
  readonly port?: number
  readonly tlsCert?: string
  readonly tlsKey?: string
  readonly behindProxy?: boolean
  readonly quota?: number
  readonly retain?: number
  readonly maxRequests?: number
  readonly idleTimeout?: number
}

function textOf(kind: string, path: string): string {
  const what = `The ${kind} file ${quote(path)}`
  try {
    return readTextFile(path, what, MAX_FILE_BYTES)
  } catch (cause) {
    if (cause instanceof TallystickError) throw cause
    throw new TallystickError('IO', `${what} cannot be read (${codeOf(cause)}).`, { cause })
  }
}

function ownerToken(session: Session, path: string | undefined): string {
  if (path === undefined) {
    const token = process.env[TOKEN_VARIABLE]?.trim()
    if (token) return checkToken(TOKEN_VARIABLE, token)
    throw usageError(
      `A server needs a token. Give --token-file, which is created if need be, or set ${TOKEN_VARIABLE}.`,
    )
  }
  if (!existsSync(path)) {
    writeFileSync(path, `${randomBytes(32).toString('hex')}\n`, { flag: 'wx', mode: 0o600, flush: true })
    session.note(`A new token is in ${quote(path)}. The vault's owner needs a copy.`)
  }
  return checkToken(`The token file ${quote(path)}`, textOf('token', path))
}

function auditorTokens(path: string | undefined): string[] | undefined {
  if (path === undefined) return undefined
  const lines = textOf('auditor token', path).split('\n')
  return lines.flatMap((line, i) => (line.trim() ? checkToken(`Line ${i + 1} of ${quote(path)}`, line.trim()) : []))
}

function tlsOf({ tlsCert, tlsKey }: Flags): ServerOptions['tls'] {
  if (tlsCert === undefined && tlsKey === undefined) return undefined
  if (tlsCert === undefined || tlsKey === undefined) throw usageError('--tls-cert and --tls-key go together.')
  return { cert: textOf('certificate', tlsCert), key: textOf('TLS key', tlsKey) }
}

function log(event: string, fields?: object): void {
  process.stdout.write(`${printable(JSON.stringify({ event, time: new Date().toISOString(), ...fields }))}\n`)
}

function logRequest(entry: RequestEntry): void {
  if (process.stdout.writableLength < MAX_UNREAD_LOG_BYTES) log('request', entry)
}

async function storeAt(location: string): Promise<Store> {
  const store = await openStore(location)
  if (!isUrl(location) && (await stat(store.location).catch(ignore))?.isFile())
    throw usageError(`${quote(location)} is a file. A store is a folder or a bucket.`)
  return store
}

function limitsOf(session: Session, flags: Flags): Partial<ServerOptions> {
  return {
    quotaBytes: flags.quota,
    retainMs: flags.retain,
    maxRequests: flags.maxRequests,
    timeoutMs: session.timeoutMs,
  }
}

async function serveOneClient(session: Session, location: string | undefined, flags: Flags): Promise<number> {
  if (process.stdin.isTTY) throw usageError('--stdio is for the far end of an ssh:// store, and not for a terminal.')
  const store = location === undefined ? undefined : await storeAt(location)
  const { serveStdio } = await import('../server/stdio.js')
  const pipes = { input: process.stdin, output: process.stdout, signal: session.signal }
  await serveStdio({ ...limitsOf(session, flags), ...pipes, store }).finally(() => store?.close?.())
  return EXIT.fine
}

async function serveCommand(session: Session, location: string | undefined, flags: Flags): Promise<number> {
  if (flags.stdio) return serveOneClient(session, location, flags)
  if (location === undefined) throw usageError('Name the store to serve: a folder, or a location.')
  const store = await storeAt(location)
  const options: ServerOptions = {
    ...limitsOf(session, flags),
    store,
    tls: tlsOf(flags),
    auditorTokens: auditorTokens(flags.auditorTokenFile),
    token: ownerToken(session, flags.tokenFile),
    host: flags.host,
    port: flags.port,
    behindProxy: flags.behindProxy,
    idleTimeoutMs: flags.idleTimeout,
    onRequest: logRequest,
  }
  const { startServer } = await import('../server/server.js')
  const server = await startServer(options)
  log('listening', { url: server.url, store: store.location })
  if (!session.signal.aborted) await once(session.signal, 'abort')
  log('stopping')
  await server.close()
  await store.close?.()
  setTimeout(() => exitNow(), LAST_LINES_MS).unref()
  return session.signal.reason === 'SIGINT' ? EXIT.interrupted : EXIT.fine
}

export function register(program: Command): void {
  program
    .command('serve')
    .description('serve a folder or a bucket as a store, and answer audits beside the data')
    .argument('[store]', 'a folder, or a location. With --stdio, by default the folder that the client names')
    .addOption(
      new Option('--stdio', 'serve one client over standard input and output, as an ssh:// store does').conflicts(
        NETWORK_FLAGS,
      ),
    )
    .option('--token-file <file>', `the owner's token, created if the file is absent (default: $${TOKEN_VARIABLE})`)
    .option('--auditor-token-file <file>', 'tokens for proofs and metrics only, one on each line')
    .option('--host <host>', 'the address to listen on (default: 127.0.0.1)')
    .option('--port <port>', 'the port, or 0 for a free one (default: 7411)', parseCount)
    .option('--tls-cert <file>', 'a certificate chain, as PEM')
    .option('--tls-key <file>', 'its private key, as PEM')
    .option('--behind-proxy', 'allow plain HTTP beyond loopback, because a proxy in front encrypts')
    .option('--quota <size>', 'the most that the objects may add up to', parseSize)
    .option('--retain <time>', 'keep whatever is deleted or replaced for this long, such as 30d', parseDurationWithUnit)
    .option('--max-requests <count>', "the owner's requests in progress (default: 512)", parseCount)
    .option('--idle-timeout <time>', 'how long a connection may be silent (default: 60s)', parseDuration)
    .action(action(serveCommand))
}
