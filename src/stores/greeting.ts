// The two lines with which a client and `tallystick serve --stdio` begin. HTTP/2 follows them.
import { once } from 'node:events'
import type { Readable } from 'node:stream'
import { unsupportedVersion } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'

const MAGIC = 'tallystick-stdio'
const VERSION = 1
/** A login script may print something first. */
const MAX_BYTES = 64 << 10
const LINE = new RegExp(`(?:^|\\n)${MAGIC} (\\d{1,9}) (.*)\\n`)

/** The server's sign of life. It comes whatever the client's requests are queued behind. */
export const PING_MS = 5000
/** As much as ssh itself has under way, which fills a link of 300 Mbit/s at 50 ms. */
export const WINDOW_BYTES: number = 2 << 20

/** The client names a `folder`. The server says nothing, or gives an `error`. */
export interface Greeting {
  readonly folder?: string
  readonly error?: string
}

export function encodeGreeting(greeting: Greeting): string {
  return `\n${MAGIC} ${VERSION} ${JSON.stringify(greeting)}\n`
}

function decode(json: string): Greeting {
  try {
    const { folder, error } = JSON.parse(json)
    if ([folder, error].every((field) => field === undefined || typeof field === 'string')) return { folder, error }
  } catch {
    // It is refused below.
  }
  throw new TallystickError('MALFORMED', 'The greeting of the other side is not valid.')
}

/** Reads up to the end of the greeting and no further. `undefined` if the stream ends first. */
export async function readGreeting(stream: Readable): Promise<Greeting | undefined> {
  for (let seen = ''; seen.length < MAX_BYTES; ) {
    const chunk: Buffer | null = stream.read()
    if (chunk === null) {
      if (stream.readableEnded || stream.destroyed) return undefined
      const done = new AbortController()
      const events = ['readable', 'end', 'close'].map((name) => once(stream, name, { signal: done.signal }))
      await Promise.race(events).finally(() => done.abort())
      continue
    }
    seen += chunk.toString('latin1')
    const found = LINE.exec(seen)
    if (!found) continue
    const [line, version, json = ''] = found
    if (Number(version) !== VERSION) throw unsupportedVersion('greeting', version, VERSION)
    const rest = seen.length - found.index - line.length
    if (rest > 0) stream.unshift(chunk.subarray(-rest))
    return decode(Buffer.from(json, 'latin1').toString())
  }
  throw new TallystickError('MALFORMED', `The other side has sent ${MAX_BYTES} bytes without a greeting.`)
}
