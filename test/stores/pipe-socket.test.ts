import { once } from 'node:events'
import { connect } from 'node:http2'
import { PassThrough, Writable } from 'node:stream'
import { setImmediate as turn } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { pipeSocket } from '../../src/stores/pipe-socket.js'

const ENDINGS = {
  'its input ends': ({ input }) => input.end(),
  'its input fails': ({ input }) => input.destroy(new Error('lost')),
  'its output closes': ({ output }) => output.destroy(),
  'its output fails': ({ output }) => output.destroy(new Error('lost')),
}

test.each(Object.keys(ENDINGS))('HTTP/2 over pipes closes when %s, at whichever turn it next sends', async (name) => {
  for (let turns = 0; turns < 5; turns++) {
    // The output is slow to shut down, as the pipe to a process is.
    const pipes = { input: new PassThrough(), output: new Writable({ write: (_, __, done) => done(), final() {} }) }
    const session = connect('http://stdio', { createConnection: () => pipeSocket(pipes.input, pipes.output) })
    const closed = once(session, 'close').catch(() => {})
    const stream = session.request({ ':method': 'CONNECT', ':authority': 'store' }).on('error', () => {})
    for (let i = 0; i < 5; i++) await turn()
    expect(session.destroyed).toBe(false)
    ENDINGS[name](pipes)
    for (let i = 0; i < turns; i++) await turn()
    if (!stream.destroyed) stream.write('more')
    await closed
    expect([session, pipes.input, pipes.output].map((each) => each.destroyed)).toEqual([true, true, true])
  }
})
