import { forEachAhead } from '../common/async.js'
import { checkBytes, checkInteger, invalid } from '../common/check.js'
import { type Format, Reader, Writer } from '../common/codec.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { computeProof, TAG_BYTES } from '../kernels/bls.js'
import { contextOf, type Sample } from './challenge.js'
import { type PublicKey, sha256 } from './keys.js'

const PROOF: Format = { magic: 'TPPR', version: 1, label: 'proof' }
const READS_IN_FLIGHT = 16

export interface ProofOptions {
  readonly challenge: Uint8Array
  /** The default is true. The plain masked form is 32 bytes shorter, and lets an auditor test a guess at the data. */
  readonly zeroKnowledge?: boolean
  readonly signal?: AbortSignal
}

/** A challenged block, as its store holds it. */
export interface Held {
  readonly tag: Uint8Array
  readonly bytes: number
  readonly read: () => Uint8Array | Promise<Uint8Array>
}

export interface Evidence {
  readonly statement: Uint8Array
  readonly column: number
  readonly sample: Sample
  readonly held: readonly Held[]
  /** For a list, the part of the tree that leads to the challenged names. */
  readonly paths?: Uint8Array
}

export function checkColumn(publicKey: PublicKey, column: number | undefined): number {
  return checkInteger('column', column ?? 0, 0, publicKey.columns - 1)
}

export function encodeProof(elements: Uint8Array, paths: Uint8Array = new Uint8Array()): Uint8Array {
  return new Writer(PROOF).bytes(elements).bytes(paths).finish()
}

export function decodeProof(proof: Uint8Array): { elements: Uint8Array; paths: Uint8Array } {
  const reader = new Reader(proof, PROOF)
  const parts = { elements: reader.bytes(), paths: reader.bytes() }
  reader.end()
  return parts
}

/** Copies the challenged blocks and tags, and proves them. */
export async function proveHeld(publicKey: PublicKey, evidence: Evidence, options: ProofOptions): Promise<Uint8Array> {
  const { statement, column, sample, held, paths } = evidence
  const { challenge, zeroKnowledge = true, signal } = options
  if (typeof zeroKnowledge !== 'boolean') throw invalid('zeroKnowledge', 'true or false', zeroKnowledge)
  const { blockBytes, points } = publicKey
  const context = contextOf(publicKey, sha256(statement), challenge)
  const tags = new Uint8Array(held.length * TAG_BYTES)
  for (const [place, { tag }] of held.entries()) tags.set(tag, place * TAG_BYTES)

  const blocks = new Uint8Array(held.length * blockBytes)
  await forEachAhead(held.entries(), READS_IN_FLIGHT, async ([place, { bytes, read }]) => {
    throwIfAborted(signal)
    const result = read()
    // A block that is ready is copied at once, so that a reader may reuse its buffer.
    const block = result instanceof Uint8Array ? result : await result
    blocks.set(checkBytes(`Block ${sample.indices[place]}`, block, bytes), place * blockBytes)
  })

  const sampled = { blocks, blockBytes, tags, weights: sample.weights }
  // With no blocks, the masked form's σ would be the identity, which verifiers refuse.
  const elements = await computeProof(points, column, sampled, context, zeroKnowledge || held.length === 0)
  if (!elements) throw new TallystickError('MALFORMED', 'A tag of a challenged block is damaged.')
  return encodeProof(elements, paths)
}
