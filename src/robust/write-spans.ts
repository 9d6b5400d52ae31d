// Makes new spans: from a stream, from blocks that are already stored, or from an old span.
import { at } from '../common/check.js'
import { TallystickError } from '../common/errors.js'
import { BLOCK_BYTES } from '../kernels/robust.js'
import { BlockWriter } from './block-writer.js'
import { type Extent, totalBlocks, totalBytes } from './extents.js'
import type { Content, Span } from './head-format.js'
import { newStamp } from './object-names.js'
import { type Operation, READING } from './operation.js'
import { Parity } from './parity.js'
import { addExtents, Damaged, pack, soundBatches } from './read-batches.js'
import { groupsFor, type RobustSettings, shapeFor } from './shape-and-risk.js'

function newSpan(settings: RobustSettings, stamp: string, blocks: number): Span {
  return { ...shapeFor(settings, blocks), stamp, ids: blocks, parity: [], exposed: [], revealed: false }
}

export function notKept(): TallystickError {
  return new TallystickError('STORE_FAULT', 'The store did not keep what was just written to it. Nothing was changed.')
}

/**
 * Turns `Damaged` into an error that blames the store. Use it only for blocks that were written or repaired a moment
 * ago.
 */
export function blameStore(error: unknown): never {
  throw error instanceof Damaged ? notKept() : error
}

/** Gives parity to the blocks that one writer stored, by reading them back in order. */
export async function protect(op: Operation, settings: RobustSettings, extents: readonly Extent[]): Promise<Span> {
  const span = newSpan(settings, at(extents, 0).span, totalBlocks(extents))
  const parity = new Parity(op, span, settings.groupParity)
  await addExtents(op, parity, extents).catch(blameStore)
  return { ...span, parity: await parity.save() }
}

/** A span being written. Its parity is computed on the way if its size can be guessed. */
class Draft {
  readonly writer: BlockWriter
  bytes = 0
  readonly #guess: { readonly span: Span; readonly parity: Parity } | undefined
  readonly #settings: RobustSettings

  constructor(op: Operation, settings: RobustSettings, expected: number) {
    const stamp = newStamp(op.turn)
    const span = expected > 0 ? newSpan(settings, stamp, expected) : undefined
    this.#guess = span && { span, parity: new Parity(op, span, settings.groupParity) }
    this.#settings = settings
    this.writer = new BlockWriter(op, { settings, span: stamp, expected, parity: this.#guess?.parity })
  }

  /**
   * Saves the parity and gives the span, if the guessed size led to the right groups for the `ids` blocks that came.
   * Otherwise gives `undefined`, and the parity must be computed by reading the blocks back.
   */
  async save(ids: number): Promise<Span | undefined> {
    if (!this.#guess) return undefined
    const { span, parity } = this.#guess
    if (ids > span.ids || groupsFor(this.#settings, ids) !== span.groups) return undefined
    return { ...span, ids, parity: await parity.save() }
  }
}

export interface Written extends Content {
  /** The blocks after `extents`: fewer than a span, and still without parity. */
  readonly loose: readonly Extent[]
}

/** Stores a stream. `guess` gives the bytes thought to be left once some are done, or 0 for no guess. */
export async function writeStream(
  op: Operation,
  settings: RobustSettings,
  chunks: AsyncIterable<Uint8Array>,
  guess: (done: number) => number,
): Promise<Written> {
  const spanBytes = settings.spanBlocks * BLOCK_BYTES
  const spans: Span[] = []
  const extents: Extent[] = []
  const finish = async (draft: Draft): Promise<Extent[]> => {
    const own = (await draft.writer.finish()).flat()
    const saved = await draft.save(totalBlocks(own))
    if (!saved && draft.bytes < spanBytes) return own
    spans.push(saved ?? (await protect(op, settings, own)))
    extents.push(...own)
    return []
  }
  let draft: Draft | undefined
  try {
    for await (const chunk of chunks) {
      for (let rest = chunk; rest.length > 0; ) {
        draft ??= new Draft(op, settings, Math.ceil(Math.min(spanBytes, guess(spans.length * spanBytes)) / BLOCK_BYTES))
        const part = rest.subarray(0, spanBytes - draft.bytes)
        await draft.writer.push(part)
        draft.bytes += part.length
        rest = rest.subarray(part.length)
        if (draft.bytes < spanBytes) continue
        await finish(draft)
        draft = undefined
      }
    }
    return { spans, extents, loose: draft ? await finish(draft) : [] }
  } finally {
    await draft?.writer.settle()
  }
}

/** Stores a whole file. `size` is only a guess. */
export async function writeFile(
  op: Operation,
  settings: RobustSettings,
  chunks: AsyncIterable<Uint8Array>,
  size: number | undefined,
): Promise<Content> {
  async function* counted(): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      yield chunk
      op.advance(chunk.length, size)
    }
  }
  // Without a size, guess that as much is left as is done: a stream that has filled one span will probably fill the
  // next.
  const guess = (done: number): number => (size !== undefined && size > done ? size - done : done)
  const { spans, extents, loose } = await writeStream(op, settings, counted(), guess)
  if (loose.length === 0) return { spans, extents }
  return { spans: [...spans, await protect(op, settings, loose)], extents: [...extents, ...loose] }
}

/** A span's stretches of the file. There are several only if edits have put another span's blocks between them. */
export function runsOf(extents: readonly Extent[], stamp: string): Extent[][] {
  const runs: Extent[][] = []
  for (const [index, extent] of extents.entries()) {
    if (extent.span !== stamp) continue
    if (extents[index - 1]?.span !== stamp) runs.push([])
    runs.at(-1)?.push(extent)
  }
  return runs
}

/**
 * The reshuffle: copies a span's bytes into full blocks, in new groups under a new key. Throws `Damaged` for damage
 * to any block whose id has no entry in `substitutes`.
 */
export async function rewriteSpan(
  op: Operation,
  settings: RobustSettings,
  content: Content,
  stamp: string,
  substitutes?: ReadonlyMap<number, Uint8Array>,
): Promise<Content> {
  const runs = runsOf(content.extents, stamp)
  const blocks = runs.reduce((sum, run) => sum + Math.ceil(totalBytes(run) / BLOCK_BYTES), 0)
  const span = newSpan(settings, newStamp(op.turn), blocks)
  const parity = new Parity(op, span, settings.groupParity)
  const writer = new BlockWriter(op, { settings, span: span.stamp, expected: blocks, parity })
  try {
    for (const run of runs) {
      for await (const batch of soundBatches(op, run, READING, substitutes)) await writer.push(pack(batch))
      await writer.endRun()
    }
    const copies = new Map((await writer.finish()).map((copy, run) => [runs[run]?.[0], copy]))
    const saved = { ...span, parity: await parity.save() }
    return {
      spans: content.spans.map((old) => (old.stamp === stamp ? saved : old)),
      extents: content.extents.flatMap((extent) => (extent.span === stamp ? (copies.get(extent) ?? []) : extent)),
    }
  } finally {
    await writer.settle()
  }
}
