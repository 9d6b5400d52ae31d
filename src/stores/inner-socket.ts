import type { Http2Stream } from 'node:http2'
import { Duplex } from 'node:stream'
import { ignore } from '../common/async.js'

/**
 * An HTTP/2 stream as a socket for HTTP/1.1. The stream cannot be used as it is: given a run of strings that ends in an
 * empty one, as Node's HTTP server writes them, Node 20 frees their bytes before it has sent them.
 */
export function innerSocket(stream: Http2Stream): Duplex {
  const socket = new Duplex({
    allowHalfOpen: false,
    read: () => void stream.resume(),
    write: (chunk: Buffer, _, done) =>
      chunk.length > 0 ? void stream.write(chunk, (error) => done(error && lost())) : done(),
    final: (done) => void stream.end(() => done()),
    destroy(error, done) {
      stream.destroy()
      done(error)
    },
  })
  stream.on('data', (chunk) => socket.push(chunk) || stream.pause())
  stream.once('end', () => socket.push(null)).once('close', () => stream.readableEnded || socket.destroy(lost()))
  // The stream's own errors end in its closing. The socket's are for whoever uses it, if anyone does by then.
  for (const each of [stream, socket]) each.on('error', ignore)
  return socket
}

function lost(): Error {
  return Object.assign(new Error('the SSH connection was lost'), { code: 'ECONNRESET' })
}
