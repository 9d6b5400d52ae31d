// Talks to a proxy. undici's ProxyAgent keeps its sockets to itself, so an abandoned CONNECT would keep the process alive.
import { request } from 'node:http'
import type { Socket } from 'node:net'
import { afterRunningFor } from '../common/async.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { LocalTrouble } from '../common/local-trouble.js'
import { type HttpProxy, portOf } from './proxy-choice.js'
import { networkError } from './reply.js'
import { reworded, Transient, transientFor } from './retry.js'

/** The error for a failure of the connection to the proxy itself. */
export function proxyFailure(proxy: HttpProxy, cause: unknown, hasAnswered: boolean): TallystickError {
  if (cause instanceof TallystickError) return cause
  const error = networkError(cause, hasAnswered)
  if (error instanceof LocalTrouble) return error
  const code = codeOf(cause) ?? 'no HTTP reply'
  const advice = /CERT|SIGNATURE/.test(code) ? ' If its authority is private, name it in NODE_EXTRA_CA_CERTS.' : ''
  return reworded(error, `The connection to the proxy ${proxy.name} failed (${code}).${advice}`)
}

/** The error for a status of the proxy's own. Its text is dropped, since that may quote the request. */
export function proxyRefusal(proxy: HttpProxy, status: number): TallystickError {
  const said = `The proxy ${proxy.name} answered HTTP ${status}.`
  if (status === 407) {
    return new TallystickError('STORE_UNREACHABLE', `${said} Check the user and the password in that variable.`)
  }
  // A proxy's 503 says that the store is down, which is no plea for patience.
  if (status >= 500) return new Transient(`${said} It cannot reach the store.`)
  const advice = `${said} Have it allow the store, or add the store to NO_PROXY.`
  return transientFor(status, {}, said) ?? new TallystickError('STORE_UNREACHABLE', advice)
}

/** Asks the proxy at the other end of `socket` to join it to `origin`. The caller destroys the socket on failure. */
export function openTunnel(socket: Socket, proxy: HttpProxy, origin: string, timeoutMs: number): Promise<void> {
  const target = new URL(origin)
  const path = `${target.hostname}:${portOf(target)}`
  const headers = { ...proxy.headers, host: path, connection: 'keep-alive' }
  let stopTimer: () => void
  return new Promise<void>((resolve, reject) => {
    stopTimer = afterRunningFor(timeoutMs, () => reject(new Transient(`The proxy ${proxy.name} does not answer.`)))
    request({ method: 'CONNECT', path, headers, createConnection: () => socket })
      .on('error', reject)
      .on('connect', ({ statusCode = 0 }) =>
        statusCode >= 200 && statusCode < 300 ? resolve() : reject(proxyRefusal(proxy, statusCode)),
      )
      .end()
  }).finally(() => stopTimer())
}
