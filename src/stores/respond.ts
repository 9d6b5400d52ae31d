import { setMaxListeners } from 'node:events'
import { availableParallelism } from 'node:os'
import { isUint8Array } from 'node:util/types'
import { Limiter } from '../common/async.js'
import { at } from '../common/check.js'
import { codeOf, TallystickError, throwIfAborted } from '../common/errors.js'
import { aggregateAt } from '../kernels/extension.js'
import { answerInBatches, type BatchLimits } from './batches.js'
import {
  BLOCK_BYTES,
  type BlockReads,
  type Gathered,
  type Store,
  type StoreAnswer,
  type StoreChallenge,
  type StoreOptions,
} from './store.js'
import { CHALLENGE_LIMITS } from './wire.js'

const GATHER_LIMITS: BatchLimits = { challenges: 256, samples: 1024 }
const MAX_READS = 32
const MAX_RUN_BYTES = 1 << 20

/** Leaves a core to the event loop. */
const aggregating = new Limiter(Math.max(1, availableParallelism() - 1))

type Size = Gathered['sizes'][number]

/** Neighbouring blocks of the object `reads[object]`, and where in the output each goes. */
interface Run {
  readonly object: number
  readonly start: number
  end: number
  readonly blocks: { readonly offset: number; readonly target: number }[]
}

function* runsOf(reads: readonly BlockReads[], blockBytes: number): Generator<Run> {
  let count = 0
  for (const [object, { offsets }] of reads.entries()) {
    const blocks = offsets.map((offset) => ({ offset, target: count++ * blockBytes }))
    blocks.sort((a, b) => a.offset - b.offset)
    const start = blocks[0]?.offset ?? 0
    let run: Run = { object, start, end: start, blocks: [] }
    for (const block of blocks) {
      if (block.offset > run.end || block.offset - run.start >= MAX_RUN_BYTES) {
        yield run
        run = { object, start: block.offset, end: block.offset, blocks: [] }
      }
      run.end = block.offset + blockBytes
      run.blocks.push(block)
    }
    yield run
  }
}

async function readRun(
  store: Store,
  name: string,
  start: number,
  into: Uint8Array,
  options: StoreOptions,
): Promise<Size> {
  try {
    const size = await store.read(name, start, into, options)
    if (size === undefined) return 'missing'
    return Number.isSafeInteger(size) && size >= 0 ? size : 'unreadable'
  } catch (error) {
    if (codeOf(error) === 'STORE_FAULT') return 'unreadable'
    throw error
  }
}

/** Reads scattered blocks in as few calls as the store allows. Throws if the store cannot be reached. */
export async function gatherBlocks(
  store: Store,
  reads: readonly BlockReads[],
  blockBytes: number,
  options?: StoreOptions,
): Promise<Gathered> {
  throwIfAborted(options?.signal)
  if (store.gather) return store.gather(reads, blockBytes, options)
  const blocks = new Uint8Array(reads.reduce((count, { offsets }) => count + offsets.length, 0) * blockBytes)
  const sizes: Size[] = []
  const runs = runsOf(reads, blockBytes)
  const controller = new AbortController()
  const { signal } = controller
  const stop = (): void => controller.abort(options?.signal?.reason)
  const work = async (): Promise<void> => {
    for (const run of runs) {
      throwIfAborted(signal)
      if (typeof sizes[run.object] === 'string') continue
      const bytes = new Uint8Array(run.end - run.start)
      const size = await readRun(store, at(reads, run.object).name, run.start, bytes, { signal })
      const known = sizes[run.object] ?? size
      if (typeof known === 'string') sizes[run.object] = known
      else sizes[run.object] = typeof size === 'string' || size === known ? size : 'unreadable'
      for (const { offset, target } of run.blocks) {
        if (typeof size === 'string' || offset + blockBytes > size) break
        blocks.set(bytes.subarray(offset - run.start, offset - run.start + blockBytes), target)
      }
    }
  }
  setMaxListeners(0, signal)
  options?.signal?.addEventListener('abort', stop)
  try {
    await Promise.all(Array.from({ length: MAX_READS }, work))
  } catch (error) {
    stop()
    throw error
  } finally {
    options?.signal?.removeEventListener('abort', stop)
  }
  return { sizes, blocks }
}

function aggregateGathered(batch: readonly StoreChallenge[], { sizes, blocks }: Gathered): Promise<StoreAnswer[]> {
  let nextObject = 0
  let nextByte = 0
  const answer = async ({ alpha, objects }: StoreChallenge): Promise<StoreAnswer> => {
    const positions = objects.flatMap(({ samples }) => samples.map(({ position }) => position))
    const found = sizes.slice(nextObject, nextObject + objects.length)
    const sampled = blocks.subarray(nextByte, nextByte + positions.length * BLOCK_BYTES)
    nextObject += objects.length
    nextByte += sampled.length
    if (found.includes('missing')) return 'missing'
    if (objects.some(({ bytes }, i) => found[i] !== bytes)) return 'corrupt'
    return positions.length === 0 ? new Uint8Array(BLOCK_BYTES) : aggregateAt(alpha, sampled, BLOCK_BYTES, positions)
  }
  return Promise.all(batch.map(answer))
}

function isAnswer(answer: unknown): answer is StoreAnswer {
  return answer === 'missing' || answer === 'corrupt' || (isUint8Array(answer) && answer.length === BLOCK_BYTES)
}

/**
 * One answer for each challenge, in order: from the store if it can aggregate, and otherwise from the sampled blocks.
 * `bytesMoved` counts what went to the store and came back, without HTTP headers. Throws `STORE_FAULT` if a reply
 * cannot be matched to its challenges, and whatever the store throws if it cannot be reached.
 */
export async function answerChallenges(
  store: Store,
  challenges: readonly StoreChallenge[],
  options?: StoreOptions,
): Promise<{ answers: StoreAnswer[]; bytesMoved: number }> {
  let bytesMoved = 0
  const askStore = async (batch: readonly StoreChallenge[]): Promise<StoreAnswer[]> => {
    throwIfAborted(options?.signal)
    const onSent = (bytes: number): void => {
      bytesMoved += bytes
    }
    const reply: unknown = await store.respond?.(batch, { ...options, onSent })
    if (!Array.isArray(reply) || reply.length !== batch.length) {
      throw new TallystickError('STORE_FAULT', 'The store did not give one answer for each challenge.')
    }
    const answers = Array.from(reply, (answer: unknown) => (isAnswer(answer) ? answer : 'corrupt'))
    for (const answer of answers) bytesMoved += typeof answer === 'string' ? 1 : 1 + answer.length
    return answers
  }
  const readSamples = async (batch: readonly StoreChallenge[]): Promise<StoreAnswer[]> => {
    const reads = batch.flatMap(({ objects }) =>
      objects.map(({ name, samples }) => ({ name, offsets: samples.map(({ block }) => block * BLOCK_BYTES) })),
    )
    const gathered = await gatherBlocks(store, reads, BLOCK_BYTES, options)
    for (const [i, { offsets }] of reads.entries()) {
      if (typeof gathered.sizes[i] === 'number') bytesMoved += offsets.length * BLOCK_BYTES
    }
    const answers = await aggregating.run(() => aggregateGathered(batch, gathered))
    gathered.release?.()
    return answers
  }
  const answers = store.respond
    ? await answerInBatches(challenges, CHALLENGE_LIMITS, 2, askStore)
    : await answerInBatches(challenges, GATHER_LIMITS, store.gather ? 2 : 1, readSamples)
  return { answers, bytesMoved }
}
