// The head of a robust file, which the store keeps, and the rule that tells a later version from a rollback.
import { randomBytes } from 'node:crypto'
import { at } from '../common/check.js'
import { equalBytes, type Format, fromHex, type Reader, toHex, view, Writer } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import { BLOCK_BYTES } from '../kernels/robust.js'
import { type Extent, piecesOf, type Write } from './extents.js'
import { dataName, MAX_TURN, PARITY, STAMP_RANDOM_BYTES, turnText } from './object-names.js'
import { checkSettings, idLimit, type RobustSettings, type Shape } from './shape-and-risk.js'

export const HEAD_FORMAT: Format = { magic: 'TSRH', version: 1, label: 'robust head' }

export const MAX_HEAD_BYTES: number = 32 << 20
export const MAX_OBJECT_BLOCKS = 1024
export const ID_BYTES = 16
const TIME_BYTES = 6

/** Blocks whose groups are drawn under one key. */
export interface Span extends Shape {
  readonly stamp: string
  /** How many ids have been given out. An id that is in no extent was deleted, and its block counts as zeros. */
  readonly ids: number
  /** For each pool, the stamp of its object. */
  readonly parity: readonly string[]
  /** The ids whose pool the store may have learned. */
  readonly exposed: readonly number[]
  /** Whether a loss was ever found in it. What the owner did next may have shown the store which blocks share a group. */
  readonly revealed: boolean
}

export interface Content {
  readonly spans: readonly Span[]
  readonly extents: readonly Extent[]
}

/** Names one version of one file. `change` is the time of its making and then random bytes. */
export interface State {
  readonly file: Uint8Array
  readonly version: number
  readonly change: Uint8Array
}

export interface Head extends Content, State {
  readonly settings: RobustSettings
}

export function writeStamp(writer: Writer, stamp: string): void {
  const parts = stamp.split('-')
  writer.uint(Number.parseInt(at(parts, 0), 16)).fixed(fromHex(at(parts, 1)))
}

export function readStamp(reader: Reader): string {
  return `${turnText(reader.uint(MAX_TURN))}-${toHex(reader.fixed(STAMP_RANDOM_BYTES))}`
}

export function writeState(writer: Writer, { file, version, change }: State): Writer {
  return writer.fixed(file).uint(version).fixed(change)
}

export function readState(reader: Reader): State {
  const id = (): Uint8Array => new Uint8Array(reader.fixed(ID_BYTES))
  return { file: id(), version: reader.uint(), change: id() }
}

export function encodeHead(head: Head): Uint8Array {
  const { settings, spans, extents } = head
  const writes = [...new Map(extents.map(({ write }) => [write.stamp, write])).values()]
  const numbers = new Map([...spans.entries(), ...writes.entries()].map(([index, { stamp }]) => [stamp, index]))
  const numberOf = (stamp: string): number => numbers.get(stamp) ?? Number.NaN
  const sigma = Buffer.alloc(8)
  sigma.writeDoubleLE(settings.sigma)
  const writer = writeState(new Writer(), head)
  writer.uint(settings.groupData).uint(settings.groupParity).uint(settings.samples).uint(settings.spanBlocks)
  writer.fixed(sigma).list(spans, (span) => {
    writeStamp(writer, span.stamp)
    writer.uint(span.groups).uint(span.samples).uint(span.ids)
    writer.list(span.parity, (stamp) => writeStamp(writer, stamp)).list(span.exposed, (id) => writer.uint(id))
    writer.uint(Number(span.revealed))
  })
  writer.list(writes, (write) => {
    writeStamp(writer, write.stamp)
    writer.uint(write.blocks).uint(write.objectBlocks)
  })
  writer.list(extents, ({ span, firstId, write, first, count, fill }) => {
    writer.uint(numberOf(span)).uint(firstId).uint(numberOf(write.stamp)).uint(first).uint(count).uint(fill)
  })
  return writer.finish()
}

export function decodeHead(reader: Reader): Head {
  const positive = (max?: number): number => reader.uint(max) || reader.fail('a count is zero')
  const pick = <T>(items: readonly T[]): T => items[reader.uint()] ?? reader.fail('an extent points nowhere')
  const state = readState(reader)
  const code = { groupData: positive(), groupParity: positive(), samples: positive(), spanBlocks: positive() }
  const settings = checkSettings({ ...code, sigma: Buffer.from(reader.fixed(8)).readDoubleLE() })
  const spans = reader.list(MAX_HEAD_BYTES, (): Span => {
    const stamp = readStamp(reader)
    const groups = positive(Math.ceil(settings.spanBlocks / settings.groupData))
    const [samples, ids] = [positive(), positive(idLimit(settings, groups))]
    const parity = reader.list(groups, () => readStamp(reader))
    if (parity.length === 0) reader.fail('a span has no parity')
    const exposed = reader.list(ids, () => reader.uint(ids - 1))
    return { stamp, groups, samples, ids, pools: parity.length, parity, exposed, revealed: reader.uint(1) === 1 }
  })
  const writes = reader.list(MAX_HEAD_BYTES, (): Write => {
    return { stamp: readStamp(reader), blocks: positive(2 ** 31), objectBlocks: positive(MAX_OBJECT_BLOCKS) }
  })
  const extents = reader.list(MAX_HEAD_BYTES, (): Extent => {
    const [span, firstId, write, first] = [pick(spans), reader.uint(), pick(writes), reader.uint()] as const
    const count = positive(Math.min(span.ids - firstId, write.blocks - first))
    return { span: span.stamp, firstId, write, first, count, fill: positive(BLOCK_BYTES) }
  })
  reader.end()
  return { ...state, settings, spans, extents }
}

export function spanOf({ spans }: Content, stamp: string): Span {
  return at(
    spans,
    spans.findIndex((span) => span.stamp === stamp),
  )
}

export function withSpan(content: Content, span: Span): Content {
  return { extents: content.extents, spans: content.spans.map((old) => (old.stamp === span.stamp ? span : old)) }
}

/** The data and parity objects that a version needs. */
export function objectsOf({ spans, extents }: Content): Set<string> {
  const names = new Set(spans.flatMap(({ parity }) => parity.map((stamp) => PARITY + stamp)))
  for (const { write, first } of piecesOf(extents)) names.add(dataName(write, first))
  return names
}

function timeOf({ change }: State): number {
  return view(change).readUIntBE(0, TIME_BYTES)
}

/** A state that comes after each of `earlier`, in number and in time, whatever the clock says. */
export function successor(file: Uint8Array, earlier: readonly State[]): State {
  const change = randomBytes(ID_BYTES)
  change.writeUIntBE(Math.max(Date.now(), ...earlier.map((state) => timeOf(state) + 1)), 0, TIME_BYTES)
  return { file, version: Math.max(0, ...earlier.map(({ version }) => version)) + 1, change }
}

/** Throws `ROLLED_BACK` unless `found` is the version that the owner knows, or a later one of the same file. */
export function checkFresh(found: State, known: State | undefined): void {
  if (!known) return
  const refuse = (what: string): never => {
    throw new TallystickError(
      'ROLLED_BACK',
      `The store holds ${what}. To accept that, open it without the saved state.`,
    )
  }
  if (!equalBytes(found.file, known.file)) refuse('another file than the one that was saved there')
  if (found.version < known.version) refuse(`version ${found.version}, rolled back from version ${known.version}`)
  if (found.version === known.version && !equalBytes(found.change, known.change)) {
    refuse(`another version ${found.version} than the one that was saved`)
  }
  // A higher number does not prove a later version. Say a writer makes versions 5 and 6 and is killed before saving its
  // state. The store hides both, the owner makes a new version 5, and the store then offers the old 6. Only its time
  // gives it away.
  if (found.version > known.version && timeOf(found) <= timeOf(known)) {
    refuse(`a version ${found.version} that is older than the saved version ${known.version}`)
  }
}
