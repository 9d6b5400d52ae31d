import { collect, mapAhead } from '../common/async.js'
import { at } from '../common/check.js'
import { equalBytes } from '../common/codec.js'
import { codeOf } from '../common/errors.js'
import { computeProof, TAG_BYTES } from '../kernels/bls.js'
import { contextOf, sampleOf } from '../public-audit/challenge.js'
import type { PublicKey } from '../public-audit/keys.js'
import { gatherBlocks } from '../stores/gather.js'
import { readObject } from '../stores/objects.js'
import { BLOCK_BYTES, MARKER, type Store, type StoreOptions } from '../stores/store.js'
import { MANIFESTS, objectBytes, objectName, segmentName, tagsName } from '../stores/vault-objects.js'
import { parsedKey } from './key-cache.js'
import { MAX_NOTICE_BYTES, noticeIn } from './notice.js'
import { decodeRequest, type Excuse, encodeReply, type ProofRequest } from './proof-wire.js'
import {
  decodeKeyObject,
  decodeTags,
  GROUP_BYTES,
  GROUP_ROWS,
  type Group,
  KEY_OBJECT,
  MAX_KEY_OBJECT_BYTES,
  MAX_TAGS_BYTES,
} from './tags.js'

// A store's side of a public audit. The auditor is not trusted either. A proof hides the data only while the key, the
// tags and the blocks belong together, so all three, and the length of each group, come from the store itself.

const READS_IN_FLIGHT = 16
/** Manifests of one file that wait for gc. */
const MAX_LISTED = 1_000_000

/** Turns the errors that mean damage into `result`. */
function ifDamaged<const T>(result: T): (error: unknown) => T {
  return (error) => {
    if (['MALFORMED', 'UNSUPPORTED_VERSION', 'STORE_FAULT'].includes(codeOf(error) ?? '')) return result
    throw error
  }
}

async function ownKey(store: Store, request: ProofRequest, options: StoreOptions): Promise<PublicKey | Excuse> {
  const bytes = await readObject(store, KEY_OBJECT, MAX_KEY_OBJECT_BYTES, options)
  if (!bytes) return (await store.read(MARKER, 0, new Uint8Array(1), options)) === undefined ? 'no marker' : 'no key'
  const { column, publicKey } = decodeKeyObject(bytes)
  const key = await parsedKey(publicKey)
  if (key.blockBytes !== GROUP_BYTES || column >= key.columns) return 'bad key'
  return column === request.column && equalBytes(key.digest, request.keyDigest) ? key : 'other column'
}

/** The groups' blocks, padded, and their tags. Only segments that have tags are read. */
async function readGroups(
  store: Store,
  groups: readonly Group[],
  options: StoreOptions,
): Promise<{ blocks: Uint8Array; tags: Uint8Array } | Excuse> {
  const segments = new Map<string, { write: string; index: number; places: number[] }>()
  for (const [place, { write, segment: index }] of groups.entries()) {
    const name = segmentName({ write, index })
    segments
      .set(name, segments.get(name) ?? { write, index, places: [] })
      .get(name)
      ?.places.push(place)
  }
  const readTags = (segment: { write: string; index: number }): Promise<Uint8Array | undefined> =>
    readObject(store, tagsName(segment), MAX_TAGS_BYTES, options)
  const objects = await collect(mapAhead(segments.values(), READS_IN_FLIGHT, readTags))

  const tags = new Uint8Array(groups.length * TAG_BYTES)
  const reads: { name: string; offsets: number[]; bytes: number }[] = []
  const targets: number[] = []
  for (const [name, { places }] of segments) {
    const object = objects[reads.length]
    if (!object) return 'no object'
    const held = decodeTags(object)
    const offsets: number[] = []
    for (const place of places) {
      const { index } = at(groups, place)
      const firstRow = index * GROUP_ROWS
      if (firstRow >= held.rows) return 'bad object'
      tags.set(held.tags.subarray(index * TAG_BYTES, (index + 1) * TAG_BYTES), place * TAG_BYTES)
      for (let row = firstRow; row < Math.min(held.rows, firstRow + GROUP_ROWS); row++) {
        offsets.push(row * BLOCK_BYTES)
        targets.push(place * GROUP_BYTES + (row - firstRow) * BLOCK_BYTES)
      }
    }
    reads.push({ name, offsets, bytes: objectBytes(held.rows) })
  }

  const gathered = await gatherBlocks(store, reads, BLOCK_BYTES, options)
  if (gathered.sizes.includes('missing')) return 'no object'
  if (reads.some(({ bytes }, index) => gathered.sizes[index] !== bytes)) return 'bad object'
  const blocks = new Uint8Array(groups.length * GROUP_BYTES)
  for (const [index, target] of targets.entries()) {
    blocks.set(gathered.blocks.subarray(index * BLOCK_BYTES, (index + 1) * BLOCK_BYTES), target)
  }
  return { blocks, tags }
}

async function proofFor(store: Store, request: ProofRequest, options: StoreOptions): Promise<Uint8Array | Excuse> {
  const key = await ownKey(store, request, options).catch(ifDamaged('bad key'))
  if (typeof key === 'string') return key
  const { groups, challenge, column, statementDigest } = request
  const held = await readGroups(store, groups, options).catch(ifDamaged('bad object'))
  if (typeof held === 'string') return held
  const sampled = { ...held, blockBytes: GROUP_BYTES, weights: sampleOf(challenge, groups.length).weights }
  const context = contextOf(key, statementDigest, challenge)
  return (await computeProof(key.points, column, sampled, context, true)) ?? 'bad object'
}

/** The notices of the file's newest revision, and of the newest generation of the one that is being audited. */
async function noticesFor(store: Store, { file, stamp }: ProofRequest, options: StoreOptions): Promise<Uint8Array[]> {
  const listed: { name: string; stamp: number; generation: number }[] = []
  let seen = 0
  for await (const { name } of store.list(objectName(MANIFESTS, `${file}-`), options)) {
    const [, itsStamp, generation] = /-(\d+)-(\d+)-[0-9a-f]{32}$/.exec(name) ?? []
    if (generation) listed.push({ name, stamp: Number(itsStamp), generation: Number(generation) })
    if (++seen >= MAX_LISTED) break
  }
  listed.sort((a, b) => b.stamp - a.stamp || b.generation - a.generation)
  const notices: Uint8Array[] = []
  for (const manifest of new Set([listed[0], listed.find((each) => each.stamp === stamp)])) {
    if (!manifest) continue
    const start = new Uint8Array(MAX_NOTICE_BYTES)
    const reading = store.read(manifest.name, 0, start, options).then(() => noticeIn(start))
    const notice = await reading.catch(ifDamaged(undefined))
    if (notice?.length) notices.push(notice)
  }
  return notices
}

/** Answers an encoded request with a zero-knowledge proof or an excuse, and the owner's notices; never with more. */
export async function answerProofRequest(store: Store, body: Uint8Array, options: StoreOptions): Promise<Uint8Array> {
  const request = decodeRequest(body)
  const proof = await proofFor(store, request, options)
  // The notices are read after the data. In the other order, a commit and a gc in between could remove the data while
  // the notice that explains its absence went unseen.
  const notices = await noticesFor(store, request, options).catch(ifDamaged([]))
  return encodeReply({ proof, notices })
}
