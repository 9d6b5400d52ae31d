// A TCP relay on loopback that behaves as a distant link does: it delays bytes, and passes only so many a second.
import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

export interface Link {
  readonly roundTripMs: number
  readonly bytesPerSecond: number
}

/** What a router queues for the link, as a time. A sender that is further ahead is held back. */
const QUEUE_MS = 50

/** One direction of a link, which all its connections share. */
function direction({ roundTripMs, bytesPerSecond }: Link): (from: Socket, to: Socket, notBefore: number) => void {
  let freeAt = 0
  return (from, to, notBefore) => {
    const queue: { readonly dueAt: number; readonly bytes: Buffer | null }[] = []
    const deliver = (): void => {
      for (let next = queue[0]; next; next = queue[0]) {
        if (next.dueAt > performance.now()) return void setTimeout(deliver, next.dueAt - performance.now())
        queue.shift()
        if (next.bytes) to.write(next.bytes)
        else to.end()
      }
    }
    const carry = (bytes: Buffer | null): void => {
      const now = performance.now()
      freeAt = Math.max(freeAt, now) + (1000 * (bytes?.length ?? 0)) / bytesPerSecond
      if (queue.push({ dueAt: Math.max(freeAt, notBefore) + roundTripMs / 2, bytes }) === 1) deliver()
      if (freeAt - now < QUEUE_MS) return
      from.pause()
      setTimeout(() => from.resume(), freeAt - now - QUEUE_MS)
    }
    from.setNoDelay().on('data', carry)
    from.on('end', () => carry(null)).on('error', () => to.destroy())
  }
}

/** Relays a port of this machine, and gives the relay's own. */
export async function relay(port: number, link: Link): Promise<{ port: number; close(): void }> {
  const [up, down] = [direction(link), direction(link)]
  const server = createServer({ allowHalfOpen: true }, (near) => {
    const far = connect({ port, host: '127.0.0.1', allowHalfOpen: true })
    // A real connection takes a round trip to open.
    up(near, far, performance.now() + link.roundTripMs)
    down(far, near, 0)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return { port: (server.address() as AddressInfo).port, close: () => server.close() }
}
