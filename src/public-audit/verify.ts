import { at, checkBytes, invalid } from '../common/check.js'
import { fromHex, Reader, toHex } from '../common/codec.js'
import { codeOf, messageOf, throwIfAborted } from '../common/errors.js'
import { checkEquations, type Equation, MAX_BATCH } from './batch.js'
import { contextOf, sampleOf, samplesIn } from './challenge.js'
import { checkPublicKey, type PublicKey, sha256 } from './keys.js'
import { readSignedTree } from './list.js'
import { Walk } from './merkle.js'
import { fileBlockName } from './names.js'
import { checkColumn, decodeProof } from './proof.js'
import { readStatement } from './statement.js'

/** A store's proof, with what it claims to answer. */
export interface Audit {
  readonly publicKey: PublicKey
  readonly statement: Uint8Array
  readonly challenge: Uint8Array
  readonly proof: Uint8Array
  /** The default is 0. */
  readonly column?: number
}

export interface BatchResult {
  readonly ok: boolean
  /** Exactly the audits that fail, by their place in the batch. */
  readonly invalid: readonly { readonly index: number; readonly reason: string }[]
}

type Question = Pick<Equation, 'weights' | 'context'> & { readonly namesFrom: (paths: Uint8Array) => Uint8Array }

/** What a statement and a challenge ask, which is the same for every column. */
function questionOf({ publicKey, statement, challenge }: Audit): Question {
  const fields = readStatement(publicKey, statement)
  const { indices, weights } = sampleOf(challenge, fields.blocks)
  const id = fromHex(fields.id)
  const fixed = Buffer.concat(fields.kind === 'file' ? indices.map((index) => fileBlockName(id, index)) : [])
  const namesFrom = (paths: Uint8Array): Uint8Array => {
    const reader = new Reader(paths, 'proof')
    if (fields.kind === 'file') return paths.length === 0 ? fixed : reader.fail('it is for a list')
    const tree = readSignedTree(reader, fields)
    const walk = new Walk()
    return Buffer.concat(indices.map((index) => walk.leafAt(tree, index).name))
  }
  return { weights, context: contextOf(publicKey, sha256(statement), challenge), namesFrom }
}

/** The audit's equation, or why it has none. Only the auditor's own mistakes throw. */
function equationOf(audit: Audit, questions: Map<string, Question>): Equation | string {
  const publicKey = checkPublicKey(audit?.publicKey)
  const column = checkColumn(publicKey, audit.column)
  const proof = new Uint8Array(checkBytes('proof', audit.proof))
  samplesIn(audit.challenge)
  const id = toHex(contextOf(publicKey, sha256(checkBytes('statement', audit.statement)), audit.challenge))
  try {
    const question = questions.get(id) ?? questionOf(audit)
    questions.set(id, question)
    const { elements, paths } = decodeProof(proof)
    const { weights, context } = question
    return { publicKey, column, names: question.namesFrom(paths), weights, context, elements }
  } catch (error) {
    if (codeOf(error) === 'MALFORMED' || codeOf(error) === 'UNSUPPORTED_VERSION') return messageOf(error)
    throw error
  }
}

/** Verifies proofs of any owners and files together. A bad proof or a forged statement is a result, not an error. */
export async function verifyBatch(
  audits: readonly Audit[],
  { signal }: { readonly signal?: AbortSignal } = {},
): Promise<BatchResult> {
  if (!Array.isArray(audits)) throw invalid('audits', 'an array', audits)
  const questions = new Map<string, Question>()
  const parsed = Array.from(audits, (audit) => equationOf(audit, questions))
  const open = parsed.flatMap((equation, index) => (typeof equation === 'string' ? [] : [{ equation, index }]))
  for (let from = 0; from < open.length; from += MAX_BATCH) {
    throwIfAborted(signal)
    const batch = open.slice(from, from + MAX_BATCH)
    for (const [place, holds] of (await checkEquations(batch.map(({ equation }) => equation))).entries()) {
      if (!holds) parsed[at(batch, place).index] = 'The proof does not match the challenged blocks.'
    }
  }
  const failures = parsed.flatMap((reason, index) => (typeof reason === 'string' ? [{ index, reason }] : []))
  return { ok: failures.length === 0, invalid: failures }
}

/** Whether the proof shows that its store holds the challenged blocks. Needs no secret and no state. */
export async function verify(audit: Audit): Promise<boolean> {
  return (await verifyBatch([audit])).ok
}
