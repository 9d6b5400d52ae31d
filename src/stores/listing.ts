import { PassThrough, pipeline } from 'node:stream'
import { ignore } from '../common/async.js'
import { fault, type Reply } from './reply.js'
import { isObjectName, MAX_NAME_LENGTH, type StoredObject } from './store.js'

/** A listing that goes on past this is taken to be endless. */
export const MAX_LISTED_OBJECTS: number = 1 << 24

/** How long a listing of the past may be silent. It must look through every later name, of which there may be a flood. */
export const SEARCH_MS = 3_600_000

const MAX_LINE_LENGTH = MAX_NAME_LENGTH + 16
const LINES_PER_CHUNK = 256
/** A caller may work on each object as it comes. Reading ahead lets the server finish before it finds us idle. */
const READ_AHEAD_BYTES = 32 << 20

/** A line of name and size for each object, then an empty line, without which a listing could be cut unnoticed. */
export async function* encodeListing(objects: AsyncIterable<StoredObject>): AsyncGenerator<Uint8Array> {
  let lines: string[] = []
  for await (const { name, bytes } of objects) {
    if (lines.push(`${name} ${bytes}\n`) < LINES_PER_CHUNK) continue
    yield Buffer.from(lines.join(''))
    lines = []
  }
  yield Buffer.from(`${lines.join('')}\n`)
}

function parseLine(line: string, prefix: string): StoredObject {
  const [, name, bytes] = /^(\S+) (\d{1,15})$/.exec(line) ?? []
  if (isObjectName(name) && name.startsWith(prefix)) return { name, bytes: Number(bytes) }
  throw fault('a line of its listing is not an object under the prefix')
}

export async function* decodeListing(
  chunks: AsyncIterable<Buffer>,
  prefix: string,
  maxObjects: number = MAX_LISTED_OBJECTS,
): AsyncGenerator<StoredObject> {
  let rest = ''
  let count = 0
  let ended = false
  for await (const chunk of chunks) {
    const lines = (rest + chunk.toString('latin1')).split('\n')
    rest = lines.pop() ?? ''
    for (const line of lines) {
      if (ended) throw fault('its listing goes on after its end')
      ended = line === ''
      if (ended) continue
      if (++count > maxObjects) throw fault(`it lists more than ${maxObjects} objects`)
      yield parseLine(line, prefix)
    }
    if (rest.length > MAX_LINE_LENGTH) throw fault('a line of its listing is too long')
  }
  if (!ended || rest !== '') throw fault('its listing has no end')
}

export async function* readListing(reply: Reply, prefix: string): AsyncGenerator<StoredObject> {
  const ahead = new PassThrough({ writableHighWaterMark: READ_AHEAD_BYTES })
  try {
    yield* decodeListing(pipeline(reply.chunks(Number.POSITIVE_INFINITY), ahead, ignore), prefix)
  } finally {
    reply.discard()
  }
}
