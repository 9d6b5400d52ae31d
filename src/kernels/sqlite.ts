// The addon's SQLite. crates/addon/src/sqlite/packing.rs says how values and rows are packed.
import { messageOf } from '../common/errors.js'
import { addon } from './addon.js'

type Value = string | number | Uint8Array | null
export type Row = Record<string, Value>

const NULL = 0
const NUMBER = 1
const TEXT = 2
const BLOB = 3
/** A tag and a double, which is more than a tag and a length. */
const MAX_HEADER_BYTES = 9

/** Holds the values of every statement whose values fit. */
const scratch = Buffer.allocUnsafeSlow(64 << 10)

function bufferFor(values: readonly Value[]): Buffer {
  let bytes = values.length * MAX_HEADER_BYTES
  for (const value of values) {
    // One UTF-16 unit takes at most three bytes of UTF-8.
    if (typeof value === 'string') bytes += 3 * value.length
    else if (typeof value !== 'number' && value !== null) bytes += value.length
  }
  return bytes <= scratch.length ? scratch : Buffer.allocUnsafeSlow(bytes)
}

/** Gives the number of bytes written. */
function packValues(values: readonly Value[], packed: Buffer): number {
  let end = 0
  for (const value of values) {
    if (value === null) {
      packed[end++] = NULL
    } else if (typeof value === 'number') {
      packed[end] = NUMBER
      end = packed.writeDoubleLE(value, end + 1)
    } else if (typeof value === 'string') {
      packed[end] = TEXT
      const length = packed.write(value, end + 5)
      end = packed.writeUInt32LE(length, end + 1) + length
    } else {
      packed[end] = BLOB
      packed.set(value, end + 5)
      end = packed.writeUInt32LE(value.length, end + 1) + value.length
    }
  }
  return end
}

/** Blobs are views of `packed`. */
function unpackRows(packed: Buffer): Row[] {
  const { buffer, byteOffset, length } = packed
  let end = 4
  const next = (): Value => {
    const tag = packed[end++]
    if (tag === NULL) return null
    if (tag === NUMBER) {
      end += 8
      return packed.readDoubleLE(end - 8)
    }
    const start = end + 4
    end = start + packed.readUInt32LE(end)
    return tag === TEXT ? packed.toString('utf8', start, end) : new Uint8Array(buffer, byteOffset + start, end - start)
  }
  const names: string[] = []
  for (let count = packed.readUInt32LE(0); count > 0; count--) names.push(next() as string)
  const rows: Row[] = []
  while (end < length) {
    const row: Row = {}
    for (const name of names) row[name] = next()
    rows.push(row)
  }
  return rows
}

/** Moves SQLite's name for a failure from the message to `code`. */
function withCode(error: unknown): unknown {
  const [, code, message] = /^(SQLITE_\w+): (.*)$/s.exec(messageOf(error)) ?? []
  return code === undefined ? error : Object.assign(new Error(message), { code })
}

/** One connection. It never waits for a lock: a call fails with the code SQLITE_BUSY instead. */
export class Sqlite {
  readonly #connection: InstanceType<typeof addon.SqliteConnection>

  /** Opens the file, or makes it. */
  constructor(path: string) {
    try {
      this.#connection = new addon.SqliteConnection(path)
    } catch (error) {
      throw withCode(error)
    }
  }

  get inTransaction(): boolean {
    return this.#connection.inTransaction()
  }

  /** Runs one statement, which stays prepared. */
  run(text: string, values: readonly Value[] = []): Row[] {
    try {
      const packed = bufferFor(values)
      const rowBytes = this.#connection.run(text, packed, packValues(values, packed))
      if (rowBytes === 0) return []
      const rows = Buffer.allocUnsafe(rowBytes)
      this.#connection.takeRows(rows)
      return unpackRows(rows)
    } catch (error) {
      throw withCode(error)
    }
  }

  /** Commits on another thread. Nothing else may use the connection meanwhile. */
  commitInBackground(): Promise<void> {
    return this.#connection.commit().catch((error) => Promise.reject(withCode(error)))
  }

  close(): void {
    this.#connection.close()
  }
}
