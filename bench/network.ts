import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { type AddressInfo, connect, createServer } from 'node:net'
import { createInterface } from 'node:readline'
import { BIN } from './workbench.js'

export interface Server {
  readonly url: string
  readonly pid: number
  stop(): Promise<void>
}

/** Starts `tallystick serve` on a folder, with the token in `TALLYSTICK_TOKEN`. */
export async function serve(root: string): Promise<Server> {
  const child = spawn(process.execPath, [BIN, 'serve', root, '--port', '0'], { stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(child, 'close')
  const [line] = await Promise.race([once(createInterface({ input: child.stdout }), 'line'), exited])
  if (typeof line !== 'string' || child.pid === undefined) throw new Error('The server did not start.')
  const stop = async (): Promise<void> => {
    child.kill('SIGKILL')
    await exited
  }
  return { url: JSON.parse(line).url, pid: child.pid, stop }
}

/** What passed a meter: TCP payload, so with HTTP headers. */
export interface Traffic {
  /** In both directions. */
  bytes: number
  /** From the service. A bucket bills only these. */
  bytesOut: number
  requests: number
  /** The requests that were S3 listings, which cost more than reads. */
  listings: number
}

export interface Meter {
  readonly url: string
  /** What has passed since the last call. */
  take(): Traffic
  close(): void
}

/** A TCP relay on loopback, in front of a plain HTTP service. */
export async function meter(url: string): Promise<Meter> {
  const { hostname, port } = new URL(url)
  const none = (): Traffic => ({ bytes: 0, bytesOut: 0, requests: 0, listings: 0 })
  let traffic = none()
  const relay = createServer((near) => {
    const far = connect(Number(port || 80), hostname)
    // Our clients do not pipeline, so a request begins whenever the client speaks after a reply.
    let answered = true
    near.on('data', (chunk: Buffer) => {
      traffic.bytes += chunk.length
      if (answered) traffic.requests++
      if (answered && chunk.includes('list-type=2')) traffic.listings++
      answered = false
    })
    far.on('data', ({ length }) => {
      traffic.bytes += length
      traffic.bytesOut += length
      answered = true
    })
    near.pipe(far).pipe(near)
    for (const socket of [near, far]) socket.setNoDelay().on('error', () => [near.destroy(), far.destroy()])
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  const take = (): Traffic => {
    const taken = traffic
    traffic = none()
    return taken
  }
  return { url: `http://127.0.0.1:${(relay.address() as AddressInfo).port}`, take, close: () => relay.close() }
}
