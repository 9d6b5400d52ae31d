import { isUint8Array } from 'node:util/types'
import { abortable, type CallOptions, ignore } from './async.js'
import { checkBytes, invalid } from './check.js'
import { throwIfAborted } from './errors.js'

/** Bytes to store: all at once, or in chunks from a Node stream, a web stream or any iterable. */
export type Source = Uint8Array | AsyncIterable<Uint8Array> | Iterable<Uint8Array>

/** Small enough that copying a chunk does not hold up the event loop. */
const MAX_CHUNK_BYTES = 1 << 20

function iteratorOf(source: Source): AsyncIterator<Uint8Array> | Iterator<Uint8Array> {
  if (isUint8Array(source)) return [source].values()
  if (typeof source === 'object' && source !== null) {
    // A stream that failed before we began to read would otherwise end the process. Its iterator throws the error.
    if ('on' in source && typeof source.on === 'function') source.on('error', ignore)
    if (Symbol.asyncIterator in source) return source[Symbol.asyncIterator]()
    if (Symbol.iterator in source) return source[Symbol.iterator]()
  }
  throw invalid('data', 'a Uint8Array, a stream or an iterable of Uint8Arrays', source)
}

async function* split(
  iterator: AsyncIterator<Uint8Array> | Iterator<Uint8Array>,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  try {
    for (;;) {
      const next = await abortable(Promise.resolve(iterator.next()), signal)
      if (next.done) return
      const chunk = checkBytes('Each chunk of data', next.value)
      for (let offset = 0; offset < chunk.length; offset += MAX_CHUNK_BYTES) {
        throwIfAborted(signal)
        yield chunk.subarray(offset, offset + MAX_CHUNK_BYTES)
      }
    }
  } finally {
    // Not awaited: a source that is stuck in `next` would never answer.
    Promise.resolve(iterator.return?.()).catch(ignore)
  }
}

/** The source as non-empty chunks of at most 1 MiB. Each is valid only until the next is asked for. */
export function chunksOf(source: Source, signal?: AbortSignal): AsyncGenerator<Uint8Array> {
  return split(iteratorOf(source), signal)
}

/** Reports the bytes of `source` as its chunks pass. */
export async function* withProgress(
  chunks: AsyncIterable<Uint8Array>,
  source: Source,
  onProgress: CallOptions['onProgress'],
): AsyncGenerator<Uint8Array> {
  const total = isUint8Array(source) ? source.length : undefined
  let done = 0
  for await (const chunk of chunks) {
    done += chunk.length
    yield chunk
    onProgress?.({ done, total, unit: 'bytes' })
  }
}

/** Reads chunks until they end, and gives all their bytes; or until there are `limit`, and gives them as chunks again. */
export async function readBelow(
  limit: number,
  chunks: AsyncGenerator<Uint8Array>,
): Promise<Uint8Array | AsyncGenerator<Uint8Array>> {
  const copies: Uint8Array[] = []
  for (let bytes = 0; bytes < limit; ) {
    const next = await chunks.next()
    if (next.done) return Buffer.concat(copies)
    copies.push(Buffer.from(next.value))
    bytes += next.value.length
  }
  return (async function* () {
    try {
      yield* copies.splice(0)
      yield* chunks
    } finally {
      await chunks.return(undefined)
    }
  })()
}
