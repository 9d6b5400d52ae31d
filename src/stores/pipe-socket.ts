import { Duplex, type Readable, type Writable } from 'node:stream'
import { ignore } from '../common/async.js'

/**
 * A pair of pipes as a socket for HTTP/2. It is destroyed as soon as either pipe is done, and is never half open. Given
 * the end of its input, Node would begin to shut the output down, and a frame sent in that moment would crash the process.
 */
export function pipeSocket(input: Readable, output: Writable): Duplex {
  const socket = new Duplex({
    read: () => void input.resume(),
    write: (chunk: Buffer, _, done) => (output.write(chunk) ? done() : void output.once('drain', done)),
    final: (done) => void output.end(() => done()),
    destroy(error, done) {
      input.destroy()
      output.destroy()
      done(error)
    },
  })
  const hangUp = (): void => void socket.destroy()
  input.on('data', (chunk) => socket.push(chunk) || input.pause()).once('end', hangUp)
  for (const pipe of [input, output]) pipe.on('error', hangUp).once('close', hangUp)
  if (!input.readable || !output.writable) setImmediate(hangUp)
  return socket.on('error', ignore)
}
