// What the owner remembers of a file. The store can refuse a head or bring back an old one, but cannot touch this.
import { createHash } from 'node:crypto'
import { Limiter } from '../common/async.js'
import { equalBytes, type Format, HEADER_BYTES, Reader, Writer } from '../common/codec.js'
import {
  type Content,
  type Head,
  MAX_HEAD_BYTES,
  readStamp,
  readState,
  type State,
  writeStamp,
  writeState,
} from './head-format.js'

const PLAIN_FORMAT: Format = { magic: 'TSRS', version: 1, label: 'robust state' }
/** Adds the list of revealed spans. It is written only while there are some. */
const REVEALED_FORMAT: Format = { ...PLAIN_FORMAT, version: 2 }
const CHECKSUM_BYTES = 4

export interface SavedState extends State {
  /** The stamps of spans in which a loss was found. The head on the store may not say so yet. */
  readonly revealed: readonly string[]
}

function checksumOf(bytes: Uint8Array): Uint8Array {
  return createHash('sha256').update(bytes).digest().subarray(0, CHECKSUM_BYTES)
}

export function encodeState(state: SavedState): Uint8Array {
  const stamps = [...new Set(state.revealed)].sort()
  const writer = writeState(new Writer(stamps.length > 0 ? REVEALED_FORMAT : PLAIN_FORMAT), state)
  if (stamps.length > 0) writer.list(stamps, (stamp) => writeStamp(writer, stamp))
  return writer.fixed(checksumOf(writer.finish())).finish()
}

/** The checksum keeps a damaged state from passing for a rollback. */
export function decodeState(bytes: Uint8Array): SavedState {
  const isPlain = bytes[HEADER_BYTES - 1] === PLAIN_FORMAT.version
  const reader = new Reader(bytes, isPlain ? PLAIN_FORMAT : REVEALED_FORMAT)
  const state = readState(reader)
  const revealed = isPlain ? [] : reader.list(MAX_HEAD_BYTES, () => readStamp(reader))
  const checksum = reader.fixed(CHECKSUM_BYTES)
  reader.end()
  if (!equalBytes(checksum, checksumOf(bytes.subarray(0, -CHECKSUM_BYTES)))) reader.fail('its checksum is wrong')
  return { ...state, revealed }
}

/** The state of an open file. A method that changes it resolves only once the owner has saved it. */
export class StateKeeper {
  #known: State | undefined
  #revealed: Set<string>
  #saved: Uint8Array | undefined
  readonly #onState: ((state: Uint8Array) => unknown) | undefined
  readonly #saves = new Limiter(1)

  constructor(saved: Uint8Array | undefined, onState: ((state: Uint8Array) => unknown) | undefined) {
    const state = saved && decodeState(saved)
    this.#known = state
    this.#revealed = new Set(state?.revealed)
    this.#saved = state && encodeState(state)
    this.#onState = onState
  }

  /** The latest version known to have been on the store. */
  get known(): State | undefined {
    return this.#known
  }

  encode(): Uint8Array {
    if (!this.#known) throw new RangeError('Internal error: the file has no version.')
    return encodeState({ ...this.#known, revealed: [...this.#revealed] })
  }

  /** Takes note of a head. A revealed span is forgotten only once a reshuffle or an edit has replaced it. */
  learn(head: Head): Promise<void> {
    if (head.version >= (this.#known?.version ?? 0)) {
      this.#known = head
      this.#revealed = new Set(head.spans.map(({ stamp }) => stamp).filter((stamp) => this.#revealed.has(stamp)))
    }
    return this.#save()
  }

  reveal(stamp: string): Promise<void> {
    this.#revealed.add(stamp)
    return this.#save()
  }

  /** `content` with every span that the owner knows to be revealed marked so. The same object if none was unmarked. */
  mark<T extends Content>(content: T): T {
    if (content.spans.every(({ stamp, revealed }) => revealed || !this.#revealed.has(stamp))) return content
    const spans = content.spans.map((span) => (this.#revealed.has(span.stamp) ? { ...span, revealed: true } : span))
    return { ...content, spans }
  }

  async #save(): Promise<void> {
    const onState = this.#onState
    if (!onState) return
    await this.#saves.run(async () => {
      const state = this.encode()
      if (this.#saved && equalBytes(state, this.#saved)) return
      await onState(state.slice())
      this.#saved = state
    })
  }
}
