import { recognizer } from './access.js'
import { openBackend } from './backend.js'
import { Dispatcher } from './dispatch.js'
import { listen } from './listener.js'
import { checkOptions, type ServerOptions } from './options.js'

export interface StorageServer {
  /** Where the server listens, such as `http://127.0.0.1:7411`. */
  readonly url: string
  /** Stops listening, gives requests in progress ten seconds to finish, and then drops them. */
  close(): Promise<void>
}

/** Serves a store over HTTP until `close` is called. */
export async function startServer(options: ServerOptions): Promise<StorageServer> {
  const settings = await checkOptions(options)
  const backend = await openBackend(settings)
  try {
    const dispatcher = new Dispatcher(settings, backend, recognizer(settings.token, settings.auditorTokens))
    const { url, stop } = await listen(settings, dispatcher)
    let closing: Promise<void> | undefined
    return { url, close: () => (closing ??= stop().finally(backend.release)) }
  } catch (error) {
    await backend.release()
    throw error
  }
}
