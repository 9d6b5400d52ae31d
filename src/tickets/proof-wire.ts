import { at } from '../common/check.js'
import { type Format, fromHex, Reader, toHex, Writer } from '../common/codec.js'
import { MAX_SAMPLES, samplesIn } from '../public-audit/challenge.js'
import { ID_BYTES, MAX_SEGMENT_ROWS, MAX_STORES } from '../stores/vault-objects.js'
import { MAX_NOTICE_BYTES } from './notice.js'
import { type Group, groupsIn } from './tags.js'

const REQUEST: Format = { magic: 'TPRQ', version: 1, label: 'request for a proof' }
const REPLY: Format = { magic: 'TPRP', version: 1, label: 'reply with a proof' }
const DIGEST_BYTES = 32

export const MAX_REQUEST_BYTES: number = 64 << 10
export const MAX_REPLY_BYTES: number = 40 << 10

/** Why a store gives no proof. The place in this list, plus one, is what is sent. */
const EXCUSES = ['no marker', 'no key', 'bad key', 'other column', 'no object', 'bad object'] as const
export type Excuse = (typeof EXCUSES)[number]

export interface ProofRequest {
  /** The key and column that the auditor expects. The store uses its own, and only compares. */
  readonly keyDigest: Uint8Array
  readonly column: number
  readonly statementDigest: Uint8Array
  /** The revision, so that the store can say if it is out of date. */
  readonly file: string
  readonly stamp: number
  readonly challenge: Uint8Array
  readonly groups: readonly Group[]
}

export interface ProofReply {
  /** The elements of a zero-knowledge proof. */
  readonly proof: Uint8Array | Excuse
  readonly notices: readonly Uint8Array[]
}

export function encodeRequest(request: ProofRequest): Uint8Array {
  const writer = new Writer(REQUEST).fixed(request.keyDigest).uint(request.column).fixed(request.statementDigest)
  writer.fixed(fromHex(request.file)).uint(request.stamp).bytes(request.challenge)
  writer.list(request.groups, ({ write, segment, index }) => writer.fixed(fromHex(write)).uint(segment).uint(index))
  return writer.finish()
}

export function decodeRequest(bytes: Uint8Array): ProofRequest {
  const reader = new Reader(bytes, REQUEST)
  const request = {
    keyDigest: reader.fixed(DIGEST_BYTES),
    column: reader.uint(MAX_STORES - 1),
    statementDigest: reader.fixed(DIGEST_BYTES),
    file: toHex(reader.fixed(ID_BYTES)),
    stamp: reader.uint(),
    challenge: reader.bytes(),
    groups: reader.list(MAX_SAMPLES, () => ({
      write: toHex(reader.fixed(ID_BYTES)),
      segment: reader.uint(2 ** 32 - 1),
      index: reader.uint(groupsIn(MAX_SEGMENT_ROWS) - 1),
    })),
  }
  reader.end()
  return request.groups.length <= samplesIn(request.challenge) ? request : reader.fail('it has too many groups')
}

export function encodeReply({ proof, notices }: ProofReply): Uint8Array {
  const writer = new Writer(REPLY)
  if (typeof proof === 'string') writer.uint(EXCUSES.indexOf(proof) + 1)
  else writer.uint(0).bytes(proof)
  return writer.list(notices, (notice) => writer.bytes(notice)).finish()
}

export function decodeReply(bytes: Uint8Array): ProofReply {
  const reader = new Reader(new Uint8Array(bytes), REPLY)
  const excuse = reader.uint(EXCUSES.length)
  const proof = excuse === 0 ? reader.bytes() : at(EXCUSES, excuse - 1)
  const notices = reader.list(2, () => reader.bytes(MAX_NOTICE_BYTES))
  reader.end()
  return { proof, notices }
}
