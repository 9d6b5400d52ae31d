import { randomBytes } from 'node:crypto'
import { type CallOptions, mapAhead } from '../common/async.js'
import { at, checkBytes, checkInteger, invalid } from '../common/check.js'
import { equalBytes, type Format, Reader, toHex, Writer } from '../common/codec.js'
import { TallystickError, throwIfAborted } from '../common/errors.js'
import { TAG_BYTES } from '../kernels/bls.js'
import { sampleOf } from './challenge.js'
import { BATCHES_IN_FLIGHT, batchBlocks } from './file.js'
import { checkPublicKey, checkSecretKey, type PublicKey, type SecretKey, sha256 } from './keys.js'
import { join, leaf, readTree, type Tree, Walk, writeTree } from './merkle.js'
import { ID_BYTES, LIST_NAME_BYTES, lengthInListName, newListName } from './names.js'
import { type Held, type ProofOptions, proveHeld } from './proof.js'
import { openSigned } from './signature.js'
import { openStatement, type Statement, signStatement } from './statement.js'

const LIST: Format = { magic: 'TPBL', version: 1, label: 'block list' }
const WITNESS: Format = { magic: 'TPWI', version: 1, label: 'witness' }
const PATCH: Format = { magic: 'TPPA', version: 1, label: 'list patch' }
const KINDS = ['modify', 'insert', 'delete'] as const
/** A list lives in memory, at about a kilobyte for each block. */
const MAX_LIST_BLOCKS = 2 ** 20

/** `insert` puts its block before the one at `index`; an `index` equal to the length appends. */
export type Edit =
  | { readonly kind: 'modify' | 'insert'; readonly index: number; readonly block: Uint8Array }
  | { readonly kind: 'delete'; readonly index: number }

export interface ListProveOptions extends ProofOptions {
  /** Reads a block, given its name and its position in this version. */
  readonly data: (name: string, index: number) => Uint8Array | Promise<Uint8Array>
}

type ListStatement = Statement & { readonly kind: 'list' }
type Place = Pick<Edit, 'kind' | 'index'>

function openListStatement(signer: Uint8Array, statement: Uint8Array): ListStatement {
  const fields = openStatement(signer, statement)
  if (fields.kind === 'list') return fields
  throw new TallystickError('INVALID_ARGUMENT', 'This statement is for a file, which cannot be edited. Use tagList.')
}

/** The rest of `reader`, as the tree that a statement commits to. */
export function readSignedTree(reader: Reader, statement: ListStatement, tagBytes?: number): Tree {
  const tree = readTree(reader, statement.blocks, tagBytes)
  reader.end()
  return toHex(tree.hash) === statement.root ? tree : reader.fail("its tree is not the statement's")
}

function checkLength(blocks: number): void {
  if (blocks > MAX_LIST_BLOCKS) {
    throw new TallystickError('LIMIT_EXCEEDED', `A list has at most ${MAX_LIST_BLOCKS} blocks. Use larger blocks.`)
  }
}

function checkPlace(edit: Place, blocks: number): Place {
  const kind = edit?.kind
  if (!KINDS.includes(kind)) throw invalid("An edit's kind", '"modify", "insert" or "delete"', kind)
  if (kind === 'insert') checkLength(blocks + 1)
  else if (blocks === 0) throw new TallystickError('INVALID_ARGUMENT', `An empty list has no block to ${kind}.`)
  return { kind, index: checkInteger('index', edit.index, 0, kind === 'insert' ? blocks : blocks - 1) }
}

function checkBlock(key: SecretKey, block: Uint8Array): Uint8Array {
  if (checkBytes('A block', block).length <= key.blockBytes) return block
  throw invalid('A block', `at most ${key.blockBytes} bytes long`, block.length)
}

/** Names and tags new blocks. They are copied before this returns. */
async function tagLeaves(key: SecretKey, blocks: readonly Uint8Array[]): Promise<Tree[]> {
  const data = new Uint8Array(blocks.length * key.blockBytes)
  for (const [index, block] of blocks.entries()) data.set(checkBlock(key, block), index * key.blockBytes)
  const names = blocks.map((block) => newListName(block.length))
  const tags = at(await key.tag(names, [{ column: 0, data }]), 0)
  return names.map((name, index) => leaf(name, tags.subarray(index * TAG_BYTES, (index + 1) * TAG_BYTES)))
}

function signList(key: SecretKey, id: string, version: number, tree: Tree): Uint8Array {
  return signStatement(key, { kind: 'list', id, version, blocks: tree.count, root: toHex(tree.hash) })
}

/**
 * One version of a list, as its store keeps it: the names and tags of the blocks, in order. It never changes, and
 * shares all but a few branches with the version before, so keeping old versions is cheap.
 */
export class BlockList {
  readonly #publicKey: PublicKey
  readonly #statement: Uint8Array
  readonly #tree: Tree

  /** @internal */
  constructor(publicKey: PublicKey, statement: Uint8Array, tree: Tree) {
    this.#publicKey = publicKey
    this.#statement = statement
    this.#tree = tree
  }

  /** `publicKey` must come from the owner: one that an auditor chose would let it test guesses at the data. */
  static fromBytes(publicKey: PublicKey, bytes: Uint8Array): BlockList {
    const reader = new Reader(new Uint8Array(checkBytes('bytes', bytes)), LIST)
    const statement = reader.bytes()
    const fields = openListStatement(checkPublicKey(publicKey).signer, statement)
    checkLength(fields.blocks)
    return new BlockList(publicKey, statement, readSignedTree(reader, fields, TAG_BYTES))
  }

  toBytes(): Uint8Array {
    return writeTree(this.#tree, undefined, new Writer(LIST).bytes(this.#statement)).finish()
  }

  get statement(): Uint8Array {
    return this.#statement.slice()
  }

  get length(): number {
    return this.#tree.count
  }

  /** A name under which to keep the block at `index`. It stays the same in every version that has the block. */
  nameAt(index: number): string {
    return toHex(new Walk().leafAt(this.#tree, checkInteger('index', index, 0, this.length - 1)).name)
  }

  /** The part of the tree that the owner needs in order to make this edit. */
  witness(edit: Pick<Edit, 'kind' | 'index'>): Uint8Array {
    const { kind, index } = checkPlace(edit, this.length)
    const walk = new Walk()
    walk.splice(this.#tree, index, kind !== 'insert', kind === 'delete' ? undefined : leaf(newListName(0)))
    return writeTree(this.#tree, walk.opened, new Writer(WITNESS)).finish()
  }

  /** The next version. Throws `CONFLICT` if the patch was made for another. */
  apply(patch: Uint8Array): BlockList {
    const reader = openSigned(this.#publicKey.signer, PATCH, checkBytes('patch', patch))
    const previous = sha256(this.#statement)
    if (!equalBytes(reader.fixed(previous.length), previous)) {
      throw new TallystickError('CONFLICT', 'This patch is for another version or list. Apply each once, in order.')
    }
    const statement = reader.bytes()
    const { kind, index } = checkPlace({ kind: at(KINDS, reader.uint(2)), index: reader.uint() }, this.length)
    const added = kind === 'delete' ? undefined : leaf(reader.fixed(LIST_NAME_BYTES), reader.fixed(TAG_BYTES))
    reader.end()
    const tree = new Walk().splice(this.#tree, index, kind !== 'insert', added)
    if (toHex(tree.hash) !== openListStatement(this.#publicKey.signer, statement).root) {
      reader.fail("its edit does not lead to its statement's root")
    }
    return new BlockList(this.#publicKey, statement, tree)
  }

  /** Answers a challenge for this version. */
  async prove(options: ListProveOptions): Promise<Uint8Array> {
    const { challenge, data } = options
    if (typeof data !== 'function') throw invalid('data', 'a function that reads a block', data)
    const sample = sampleOf(challenge, this.length)
    const walk = new Walk()
    const held = sample.indices.map((index): Held => {
      const { name, tag = new Uint8Array(TAG_BYTES) } = walk.leafAt(this.#tree, index)
      return { tag, bytes: lengthInListName(name), read: () => data(toHex(name), index) }
    })
    const paths = writeTree(this.#tree, walk.opened).finish()
    return proveHeld(this.#publicKey, { statement: this.#statement, column: 0, sample, held, paths }, options)
  }
}

/** Tags blocks that may change later, each of at most `key.blockBytes`. The owner need keep only `list.statement`. */
export async function tagList(
  key: SecretKey,
  blocks: readonly Uint8Array[],
  { signal, onProgress }: CallOptions = {},
): Promise<BlockList> {
  const step = batchBlocks(checkSecretKey(key))
  if (!Array.isArray(blocks)) throw invalid('blocks', 'an array of Uint8Arrays', blocks)
  checkLength(blocks.length)
  const all: Uint8Array[] = Array.from(blocks, (block) => checkBlock(key, block))
  const total = all.reduce((sum, block) => sum + block.length, 0)
  const batches = Array.from({ length: Math.ceil(all.length / step) }, (_, i) => all.slice(i * step, (i + 1) * step))
  const leaves: Tree[] = []
  let done = 0
  for await (const tagged of mapAhead(batches, BATCHES_IN_FLIGHT, (batch) => tagLeaves(key, batch))) {
    throwIfAborted(signal)
    for (const tree of tagged) done += at(all, leaves.push(tree) - 1).length
    onProgress?.({ done, total, unit: 'bytes' })
  }
  const tree = join(leaves)
  return new BlockList(await key.publicKey(), signList(key, toHex(randomBytes(ID_BYTES)), 1, tree), tree)
}

/**
 * Makes an edit from the latest statement and the store's witness, which is checked against it.
 * The store gets the patch and the new block; auditors get the new statement.
 */
export async function editList(
  key: SecretKey,
  statement: Uint8Array,
  witness: Uint8Array,
  edit: Edit,
): Promise<{ statement: Uint8Array; patch: Uint8Array }> {
  const old = openListStatement(checkSecretKey(key).signing.signer, statement)
  const patch = new Writer(PATCH).fixed(sha256(statement))
  const { kind, index } = checkPlace(edit, old.blocks)
  const partial = readSignedTree(new Reader(new Uint8Array(checkBytes('witness', witness)), WITNESS), old)
  const [added] = edit.kind === 'delete' ? [] : await tagLeaves(key, [edit.block])
  const next = signList(key, old.id, old.version + 1, new Walk().splice(partial, index, kind !== 'insert', added))
  patch.bytes(next).uint(KINDS.indexOf(kind)).uint(index)
  if (added?.name && added.tag) patch.fixed(added.name).fixed(added.tag)
  return { statement: next, patch: key.signing.sign(patch) }
}
