import { timingSafeEqual } from 'node:crypto'
import { TallystickError } from './errors.js'

/** Names a binary format: four ASCII letters and a version byte open every encoding of it. */
export interface Format {
  readonly magic: string
  readonly version: number
  /** What the bytes are, for messages: "manifest", "challenge". */
  readonly label: string
}

export const HEADER_BYTES = 5

/** The same memory as a `Buffer`. */
export function view(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}

export function toHex(bytes: Uint8Array): string {
  return view(bytes).toString('hex')
}

export function fromHex(hex: string): Uint8Array {
  return Buffer.from(hex, 'hex')
}

/** Takes a time that depends only on the lengths, so it is safe for keys, tokens and MACs. */
export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && timingSafeEqual(a, b)
}

/** `equalBytes` for text that holds a secret or a MAC. UTF-8 would make all lone surrogates equal. */
export function equalText(a: string, b: string): boolean {
  return equalBytes(Buffer.from(a, 'utf16le'), Buffer.from(b, 'utf16le'))
}

/** Builds an encoding from unsigned LEB128 numbers, fixed fields and length-prefixed fields. */
export class Writer {
  #buffer = new Uint8Array(64)
  #length = 0

  constructor(format?: Format) {
    if (format) this.fixed(Buffer.from(format.magic, 'latin1')).fixed(Uint8Array.of(format.version))
  }

  #reserve(bytes: number): void {
    if (this.#length + bytes <= this.#buffer.length) return
    const grown = new Uint8Array(Math.max(2 * this.#buffer.length, this.#length + bytes))
    grown.set(this.#buffer.subarray(0, this.#length))
    this.#buffer = grown
  }

  uint(value: number): this {
    if (!Number.isSafeInteger(value) || value < 0) throw new RangeError(`Internal error: cannot encode ${value}.`)
    this.#reserve(8)
    let rest = value
    for (; rest >= 128; rest = Math.floor(rest / 128)) this.#buffer[this.#length++] = 128 + (rest % 128)
    this.#buffer[this.#length++] = rest
    return this
  }

  fixed(bytes: Uint8Array): this {
    this.#reserve(bytes.length)
    this.#buffer.set(bytes, this.#length)
    this.#length += bytes.length
    return this
  }

  bytes(bytes: Uint8Array): this {
    return this.uint(bytes.length).fixed(bytes)
  }

  text(text: string): this {
    return this.bytes(Buffer.from(text))
  }

  list<T>(items: readonly T[], write: (item: T) => void): this {
    this.uint(items.length)
    for (const item of items) write(item)
    return this
  }

  finish(): Uint8Array {
    return this.#buffer.slice(0, this.#length)
  }
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

/** Reads what `Writer` wrote. The bytes are untrusted: every failure is `MALFORMED` or `UNSUPPORTED_VERSION`. */
export class Reader {
  readonly #bytes: Uint8Array
  readonly #label: string
  #offset = 0

  /** `format` is a bare label for bytes that have no header. */
  constructor(bytes: Uint8Array, format: Format | string) {
    this.#bytes = bytes
    this.#label = typeof format === 'string' ? format : format.label
    if (typeof format === 'string') return
    const header = this.fixed(HEADER_BYTES)
    if (view(header).toString('latin1', 0, 4) !== format.magic) this.fail(`it does not begin with "${format.magic}"`)
    if (header[4] !== format.version) throw unsupportedVersion(format.label, header[4], format.version)
  }

  get remaining(): number {
    return this.#bytes.length - this.#offset
  }

  fail(reason: string): never {
    throw new TallystickError('MALFORMED', `Not a valid ${this.#label}: ${reason}.`)
  }

  uint(max: number = Number.MAX_SAFE_INTEGER): number {
    let value = 0
    for (let scale = 1; scale <= 2 ** 49; scale *= 128) {
      const byte = this.#bytes[this.#offset++] ?? this.fail('it ends early')
      value += (byte % 128) * scale
      if (byte >= 128) continue
      if (byte === 0 && scale > 1) this.fail('a number is padded')
      return value <= max ? value : this.fail(`${value} is above the limit of ${max}`)
    }
    return this.fail('a number is too long')
  }

  /** A view of the input, not a copy. */
  fixed(length: number): Uint8Array {
    if (length > this.remaining) this.fail('it ends early')
    this.#offset += length
    return this.#bytes.subarray(this.#offset - length, this.#offset)
  }

  bytes(maxBytes?: number): Uint8Array {
    return this.fixed(this.uint(maxBytes))
  }

  text(maxBytes?: number): string {
    const bytes = this.bytes(maxBytes)
    try {
      return utf8.decode(bytes)
    } catch {
      return this.fail('a text field is not UTF-8')
    }
  }

  /** Every item takes at least a byte, so a false count cannot cause a large allocation. */
  list<T>(maxItems: number, read: () => T): T[] {
    const count = this.uint(maxItems)
    if (count > this.remaining) this.fail('it ends early')
    return Array.from({ length: count }, read)
  }

  end(): void {
    if (this.remaining > 0) this.fail(`${this.remaining} bytes follow its end`)
  }
}

export function unsupportedVersion(label: string, found: unknown, known: number): TallystickError {
  return new TallystickError(
    'UNSUPPORTED_VERSION',
    `This ${label} has format version ${Number(found)}, and this release reads version ${known}. Upgrade tallystick.`,
  )
}
