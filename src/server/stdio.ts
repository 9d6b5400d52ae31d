// Serves one client over a pair of pipes. HTTP/2 only divides them into connections, each of which speaks the usual wire.

import { createServer } from 'node:http'
import { createServer as createDivider, type ServerHttp2Session } from 'node:http2'
import { homedir } from 'node:os'
import { isAbsolute, join } from 'node:path'
import type { Duplex, Readable, Writable } from 'node:stream'
import { abortable, ignore, settlesWithin } from '../common/async.js'
import { messageOf, TallystickError } from '../common/errors.js'
import { DirectoryStore } from '../stores/directory.js'
import { encodeGreeting, PING_MS, readGreeting, WINDOW_BYTES } from '../stores/greeting.js'
import { innerSocket } from '../stores/inner-socket.js'
import { pipeSocket } from '../stores/pipe-socket.js'
import type { Store } from '../stores/store.js'
import { openBackend } from './backend.js'
import { Dispatcher } from './dispatch.js'
import { checkStoreOptions, type StoreServerOptions } from './options.js'

const MAX_CONNECTIONS = 256
const KEEP_ALIVE_MS = 3_600_000
const CLEAN_UP_MS = 1000

export interface StdioOptions extends Partial<StoreServerOptions> {
  readonly input: Readable
  readonly output: Writable
  readonly signal: AbortSignal
}

/** A client may name only a folder. Any other location would use this machine's credentials and programs. */
function folderAt(path: string | undefined): Store {
  if (path?.startsWith('~/')) return new DirectoryStore(join(homedir(), path.slice(2)))
  // On Windows, "/C:/store" stands for "C:/store".
  const local = process.platform === 'win32' ? path?.replace(/^\/(?=[a-z]:)/i, '') : path
  if (local !== undefined && isAbsolute(local)) return new DirectoryStore(local)
  throw new TallystickError('INVALID_ARGUMENT', 'The client must name a folder by its whole path.')
}

function divide(pipes: Duplex, dispatcher: Dispatcher): Promise<ServerHttp2Session> {
  const server = createServer({ keepAliveTimeout: KEEP_ALIVE_MS }, (request, response) => {
    void dispatcher.dispatch(request, response)
  })
  const settings = { initialWindowSize: WINDOW_BYTES, maxConcurrentStreams: MAX_CONNECTIONS }
  const divider = createDivider({ settings, maxSessionMemory: 128, maxOutstandingPings: 1000 })
  divider.on('sessionError', ignore).on('stream', (stream) => {
    server.emit('connection', innerSocket(stream))
    if (!stream.destroyed) stream.respond()
  })
  return new Promise((resolve) => divider.once('session', resolve).emit('connection', pipes))
}

/** Resolves when the client has gone. With a `store`, that is served whichever folder the client names. */
export async function serveStdio({ input, output, signal, ...options }: StdioOptions): Promise<void> {
  const refuse = (error: unknown): never => {
    output.write(encodeGreeting({ error: messageOf(error) }))
    throw error
  }
  const greeting = await abortable(readGreeting(input), signal).catch(refuse)
  if (!greeting) return
  const prepare = async (): Promise<[Dispatcher, () => Promise<void>]> => {
    if (options.retainMs !== undefined && options.store === undefined) {
      const reason = 'a client that may name any folder can name that of the history'
      throw new TallystickError('INVALID_ARGUMENT', `--retain needs the store to be given, since ${reason}.`)
    }
    const settings = checkStoreOptions({ ...options, store: options.store ?? folderAt(greeting.folder) })
    const backend = await openBackend(settings)
    return [new Dispatcher(settings, backend, () => 'owner'), backend.release]
  }
  const [dispatcher, release] = await prepare().catch(refuse)
  output.write(encodeGreeting({}))
  const session = await divide(pipeSocket(input, output), dispatcher)
  session.setLocalWindowSize(4 * WINDOW_BYTES)
  const pings = setInterval(() => session.destroyed || session.ping(ignore), PING_MS)
  await abortable(new Promise((resolve) => session.once('close', resolve)), signal).catch(ignore)
  clearInterval(pings)
  session.destroy()
  // Handlers that have just lost their connections get a moment to remove what they had half written.
  await settlesWithin(dispatcher.settled(), CLEAN_UP_MS)
  await release()
}
