import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { type Format, fromHex, Reader, toHex, Writer } from '../common/codec.js'
import { type BatchLimits, weightOf } from './batches.js'
import {
  BLOCK_BYTES,
  isObjectName,
  MAX_NAME_LENGTH,
  MAX_OBJECT_BYTES,
  type SampledObject,
  type StoreAnswer,
  type StoreChallenge,
} from './store.js'
import { FINGERPRINT_BYTES, ID_BYTES, rowsOfObject } from './vault-objects.js'

/** On every reply of a storage server: the protocol versions that it speaks. */
export const PROTOCOL_HEADER = 'tallystick-protocol'
export const PROTOCOL_VERSION = 1

/** Each request has its own deadline, and a spinning disk seeks this often in about half of the default one. */
export const CHALLENGE_LIMITS: BatchLimits = { challenges: 256, samples: 4096 }
/** Any request within those limits fits in these. */
export const MAX_CHALLENGE_BYTES: number = 1 << 20
const MAX_COLUMNS_BYTES = 2 << 20
const MAX_POSITION = 1 << 20

const CHALLENGES: Format = { magic: 'TSWC', version: 1, label: 'challenge request' }
const ANSWERS: Format = { magic: 'TSWA', version: 1, label: 'challenge reply' }
const LIVE_CHALLENGES: Format = { magic: 'TSLC', version: 1, label: 'live challenge request' }
const LIVE_ANSWERS: Format = { magic: 'TSLA', version: 1, label: 'live challenge reply' }
const ALPHA_BYTES = 16
const FAILURES = ['missing', 'corrupt'] as const

/** Like values sit together, where DEFLATE all but removes them. What is random stays outside, as raw bytes. */
const COLUMNS = ['objects', 'names', 'ids', 'sizes', 'samples', 'blocks', 'positions'] as const
type Columns<T> = Record<(typeof COLUMNS)[number], T>

function columnsOf<T>(make: () => T): Columns<T> {
  return Object.fromEntries(COLUMNS.map((name) => [name, make()])) as Columns<T>
}

/** Takes the first id out of a name. "*" stands for its hex digits, and "+" for the first two, a slash and them all. */
function splitName(name: string): { pattern: string; id?: string } {
  const id = /[0-9a-f]{32}/.exec(name)?.[0]
  if (id === undefined) return { pattern: name }
  const fanned = `${id.slice(0, 2)}/${id}`
  return { id, pattern: name.includes(fanned) ? name.replace(fanned, '+') : name.replace(id, '*') }
}

/** A sum has no order, and in this one the positions rise by small steps. */
function byPosition(objects: readonly SampledObject[]): SampledObject[] {
  return objects
    .map((object) => ({ ...object, samples: object.samples.toSorted((a, b) => a.position - b.position) }))
    .sort((a, b) => (a.samples[0]?.position ?? 0) - (b.samples[0]?.position ?? 0))
}

export function encodeChallenges(challenges: readonly StoreChallenge[], live = false): Uint8Array {
  const columns = columnsOf(() => new Writer())
  const ids = new Map<string, number>()
  for (const { objects } of challenges) {
    columns.objects.uint(objects.length)
    let first = 0
    for (const { name, bytes, samples } of byPosition(objects)) {
      const { pattern, id } = splitName(name)
      columns.names.text(pattern)
      if (id !== undefined) {
        columns.ids.uint(ids.get(id) ?? 0)
        if (!ids.has(id)) ids.set(id, ids.size + 1)
      }
      columns.sizes.uint(bytes)
      columns.samples.uint(samples.length)
      for (const [i, { block, position }] of samples.entries()) {
        columns.blocks.uint(block)
        columns.positions.uint(position - (samples[i - 1]?.position ?? first))
      }
      first = samples[0]?.position ?? first
    }
  }
  const joined = new Writer()
  for (const name of COLUMNS) joined.bytes(columns[name].finish())
  const writer = new Writer(live ? LIVE_CHALLENGES : CHALLENGES)
  writer.list(challenges, ({ alpha }) => writer.fixed(alpha))
  writer.list([...ids.keys()], (id) => writer.fixed(fromHex(id)))
  return writer.bytes(deflateRawSync(joined.finish())).finish()
}

function inflateColumns(reader: Reader): Columns<Reader> {
  const packed = reader.bytes(MAX_CHALLENGE_BYTES)
  reader.end()
  let joined: Reader
  try {
    joined = new Reader(inflateRawSync(packed, { maxOutputLength: MAX_COLUMNS_BYTES }), CHALLENGES.label)
  } catch {
    return reader.fail(`its columns are not DEFLATE data of at most ${MAX_COLUMNS_BYTES} bytes`)
  }
  const columns = columnsOf(() => new Reader(joined.bytes(), CHALLENGES.label))
  joined.end()
  return columns
}

/** Throws `MALFORMED` or `UNSUPPORTED_VERSION`. What it returns is within the limits, and names only valid objects. */
export function decodeChallenges(encoded: Uint8Array, live = false): StoreChallenge[] {
  const reader = new Reader(encoded, live ? LIVE_CHALLENGES : CHALLENGES)
  const alphas = reader.list(CHALLENGE_LIMITS.challenges, () => reader.fixed(ALPHA_BYTES))
  const ids = reader.list(CHALLENGE_LIMITS.samples, () => toHex(reader.fixed(ID_BYTES)))
  const columns = inflateColumns(reader)
  let usedIds = 0
  let weight = 0
  const expand = (mark: string): string => {
    const id = ids[(columns.ids.uint(usedIds) || ++usedIds) - 1] ?? reader.fail('it has too few ids')
    return mark === '+' ? `${id.slice(0, 2)}/${id}` : id
  }
  const readObject = (first: number): SampledObject => {
    const name = columns.names.text(MAX_NAME_LENGTH).replace(/[*+]/, expand)
    if (!isObjectName(name)) reader.fail('an object name is not valid')
    const bytes = columns.sizes.uint(MAX_OBJECT_BYTES)
    let position = first
    const samples = Array.from({ length: columns.samples.uint(CHALLENGE_LIMITS.samples) }, () => {
      const block = columns.blocks.uint()
      position += columns.positions.uint(MAX_POSITION - position)
      if ((block + 1) * BLOCK_BYTES > bytes) reader.fail('a block lies outside its object')
      if (live && !(Number.isInteger(rowsOfObject(bytes)) && block < rowsOfObject(bytes))) {
        reader.fail('a sampled object is not a segment with that block')
      }
      return position > 0 ? { block, position } : reader.fail('a position is zero')
    })
    weight += weightOf({ name, bytes, samples })
    if (weight > CHALLENGE_LIMITS.samples) reader.fail(`it has more than ${CHALLENGE_LIMITS.samples} samples`)
    return { name, bytes, samples }
  }
  const challenges = alphas.map((alpha) => {
    let first = 0
    const objects = Array.from({ length: columns.objects.uint(CHALLENGE_LIMITS.samples) }, () => {
      const object = readObject(first)
      first = object.samples[0]?.position ?? first
      return object
    })
    return { alpha, objects }
  })
  for (const name of COLUMNS) columns[name].end()
  return usedIds === ids.length ? challenges : reader.fail('it has too many ids')
}

export function answerBytes(live: boolean): number {
  return live ? BLOCK_BYTES + FINGERPRINT_BYTES : BLOCK_BYTES
}

export function maxAnswersBytes(count: number, live = false): number {
  return 16 + count * (1 + answerBytes(live))
}

export function encodeAnswers(answers: readonly StoreAnswer[], live = false): Uint8Array {
  const writer = new Writer(live ? LIVE_ANSWERS : ANSWERS)
  writer.list(answers, (answer) =>
    typeof answer === 'string' ? writer.uint(1 + FAILURES.indexOf(answer)) : writer.uint(0).fixed(answer),
  )
  return writer.finish()
}

export function decodeAnswers(encoded: Uint8Array, count: number, live = false): StoreAnswer[] {
  const reader = new Reader(encoded, live ? LIVE_ANSWERS : ANSWERS)
  const answers = reader.list(
    count,
    () => FAILURES[reader.uint(FAILURES.length) - 1] ?? reader.fixed(answerBytes(live)),
  )
  reader.end()
  return answers.length === count ? answers : reader.fail(`it answers ${answers.length} of ${count} challenges`)
}
