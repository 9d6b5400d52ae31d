// JSON with lists of a million entries, which as objects or as one string would take several times their length in memory.
import { printable } from '../common/text.js'

/** About how much is written at once. */
export const PIECE_LENGTH: number = 64 << 10
const ITEMS_IN_A_PIECE = 512

function textOf(value: unknown): string {
  return printable(JSON.stringify(value))
}

/** A list for `--json`, kept as the bytes that will be printed. Unless it is `wanted`, it only counts. */
export class JsonList<Item> {
  length = 0
  readonly #wanted: boolean
  readonly #pieces: Uint8Array[] = []
  #text = ''

  constructor(wanted: boolean) {
    this.#wanted = wanted
  }

  push(item: Item): void {
    if (this.#wanted) this.#text += (this.length > 0 ? ',' : '') + JSON.stringify(item)
    this.length++
    if (this.#text.length < PIECE_LENGTH) return
    this.#pieces.push(Buffer.from(printable(this.#text)))
    this.#text = ''
  }

  /** What stands between the brackets. */
  pieces(): (string | Uint8Array)[] {
    return [...this.#pieces, printable(this.#text)]
  }
}

function* piecesOfArray(items: readonly unknown[]): Generator<string> {
  for (let start = 0; start < items.length; start += ITEMS_IN_A_PIECE) {
    yield (start > 0 ? ',' : '') + textOf(items.slice(start, start + ITEMS_IN_A_PIECE)).slice(1, -1)
  }
}

/** An object as one line of JSON that is safe for a terminal. Its fields may be `JsonList`s. */
export function* jsonPieces(value: object): Generator<string | Uint8Array> {
  let text = '{'
  for (const [index, [key, field]] of Object.entries(value)
    .filter(([, each]) => each !== undefined)
    .entries()) {
    text += `${index > 0 ? ',' : ''}${textOf(key)}:`
    if (field instanceof JsonList || Array.isArray(field)) {
      yield `${text}[`
      yield* field instanceof JsonList ? field.pieces() : piecesOfArray(field)
      text = ']'
    } else text += textOf(field)
  }
  yield `${text}}\n`
}
