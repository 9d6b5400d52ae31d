import { TallystickError } from '../common/errors.js'
import { BLOCK_BYTES, openSlots, sealSlots } from '../kernels/robust.js'
import { piecesOf, rangesOf, totalBytes } from './extents.js'
import { type Content, type Span, spanOf } from './head-format.js'
import { type BlockObject, dataObject } from './object-names.js'
import { type Operation, SURVEYING, sequence, slotsAt } from './operation.js'
import type { Batch } from './read-batches.js'
import { checkRecords } from './stored-heads.js'
import { type Survey, surveySpan } from './survey.js'
import type { RobustRepair } from './types.js'
import type { Versions } from './versions.js'
import { blameStore, rewriteSpan } from './write-spans.js'

/** What to do to one object. Blocks are named by their places in it. */
interface Mending {
  readonly object: BlockObject
  readonly patches: Map<number, Uint8Array>
  /** Blocks that the survey found authentic. */
  readonly sound: Set<number>
  /** Whether it has blocks that could not be rebuilt. */
  beyondRepair: boolean
}

function* mendingsOf(op: Operation, survey: Survey): Generator<Mending> {
  const data = new Map<string, Mending>()
  const begin = (object: BlockObject): Mending => ({
    object,
    patches: new Map(),
    sound: new Set(),
    beyondRepair: false,
  })
  const note = (mending: Mending, place: number, patch: Uint8Array | undefined, damaged: boolean): void => {
    if (patch) mending.patches.set(place, patch)
    else if (damaged) mending.beyondRepair = true
    else mending.sound.add(place)
  }
  for (const { write, first, firstId, count } of piecesOf(survey.extents)) {
    const object = dataObject(op.key, write, first)
    const mending = data.get(object.name) ?? begin(object)
    data.set(object.name, mending)
    for (let i = 0; i < count; i++) {
      note(mending, first - object.first + i, survey.healed.get(firstId + i), survey.lost.has(firstId + i))
    }
  }
  yield* data.values()
  for (const { object, start, damaged } of survey.pools) {
    const [mending, bad] = [begin(object), new Set(damaged)]
    for (let place = 0; place < object.blocks; place++) {
      note(mending, place, survey.healedParity.get(start + place), bad.has(place))
    }
    yield mending
  }
}

/** Rewrites an object under its own name and key. A rebuilt block seals to the very bytes that it had. */
async function mend(
  op: Operation,
  { object, patches, sound, beyondRepair }: Mending,
  giveUp: boolean,
): Promise<number> {
  const room = (index: number): Uint8Array => op.buffer(`${SURVEYING.name} ${index}`, object.blocks)
  const [stored, opened] = [room(0), room(1)]
  const condition = await op.readSlots(object, object.first, stored)
  // Leave an object with lost blocks alone if there is nothing to patch, or if it is unreadable: it may be readable
  // another day, and rewriting it now would destroy those blocks for good.
  if (beyondRepair && ((condition === 'unreadable' && !giveUp) || patches.size === 0)) return 0
  opened.set(stored)
  const damaged = await openSlots(object.key, sequence(object.first, object.blocks), opened)
  if (damaged.some((place) => sound.has(place))) {
    throw new TallystickError('STORE_FAULT', `Object ${object.name} got worse during the repair. Repair again.`)
  }
  for (const [place, block] of patches) slotsAt(opened, place).set(block)
  // The whole buffer is sealed, but only the patched blocks are copied out. A lost block is zeros here, and storing
  // that would put a second plaintext under a nonce that was already used.
  await sealSlots(object.key, object.first, opened)
  for (const place of patches.keys()) slotsAt(stored, place).set(slotsAt(opened, place))
  await op.store.write(object.name, stored, { signal: op.signal })
  return patches.size
}

/**
 * Writes a survey's rebuilt blocks back in place. If none is lost, every damaged block is written, which shows the
 * store nothing. Otherwise the blocks left out are whole groups, so the head must already mark the span as revealed.
 */
export async function writeBack(
  op: Operation,
  survey: Survey,
  giveUp = false,
): Promise<{ blocks: number; objects: number }> {
  let [blocks, objects] = [0, 0]
  if (survey.faults.size + survey.healed.size + survey.healedParity.size === 0) return { blocks, objects }
  for (const mending of mendingsOf(op, survey)) {
    if (mending.patches.size === 0 && !survey.faults.has(mending.object.name)) continue
    const mended = await mend(op, mending, giveUp)
    blocks += mended
    if (mended > 0 || !mending.beyondRepair) objects++
  }
  return { blocks, objects }
}

/**
 * Repairs every span, and commits the result. Damaged copies of the head are counted, and that commit replaces them.
 */
export async function repairFile(op: Operation, versions: Versions, zeroLost: boolean): Promise<RobustRepair> {
  const { head, stored } = versions
  const size = totalBytes(head.extents)
  const onBatch = ({ pieces }: Batch): void => op.advance(totalBytes(pieces), size)
  const zeros = new Uint8Array(BLOCK_BYTES)
  const lostIds = new Map<string, ReadonlySet<number>>()
  let content: Content = head
  let repairedBlocks = 0
  let repairedObjects = (await checkRecords(op, stored)).size
  const repairSpan = async (span: Span, survey: Survey): Promise<void> => {
    const { blocks, objects } = await writeBack(op, survey, zeroLost)
    repairedBlocks += blocks
    repairedObjects += objects
    lostIds.set(span.stamp, survey.lost)
    if (survey.lost.size > 0 ? !zeroLost : !span.revealed) return
    const substitutes = new Map([...survey.lost].map((id) => [id, zeros]))
    content = await rewriteSpan(op, head.settings, content, span.stamp, substitutes).catch(blameStore)
  }

  // A writer may commit only twice, so spans with a new loss wait for one head that marks them all. They are then read
  // again, because only one span's rebuilt blocks are held in memory.
  const waiting: Span[] = []
  for (const span of head.spans) {
    const survey = await surveySpan(op, head, span, onBatch)
    if (survey.lost.size > 0 && !spanOf(stored.head, span.stamp).revealed) waiting.push({ ...span, revealed: true })
    else await repairSpan(span, survey)
  }
  if (waiting.length > 0) await versions.commit(head)
  for (const span of waiting) await repairSpan(span, await surveySpan(op, head, span))
  await versions.commitAndSweep(content === head ? undefined : content)
  const lost = rangesOf(head.extents, lostIds)
  return { ok: zeroLost || lost.length === 0, repairedBlocks, repairedObjects, lost }
}
