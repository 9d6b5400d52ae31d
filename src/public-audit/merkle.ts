import { at } from '../common/check.js'
import { type Reader, Writer } from '../common/codec.js'
import { TallystickError } from '../common/errors.js'
import { sha256 } from './keys.js'
import { LIST_NAME_BYTES } from './names.js'

// A persistent Merkle tree whose branches commit to the number of leaves on each side. It is weight-balanced with the
// parameters (3, 2) of Hirai and Yamamoto, "Balancing weight-balanced trees", so those ranks also decide its rotations.
// The store runs an edit on the whole tree, and the owner runs the same code on the few branches that the edit opens.

const HASH_BYTES = 32
/** Each side has at least a quarter of the leaves, so 2^32 of them are at most 78 branches deep. */
const MAX_DEPTH = 80

/** With neither `name` nor `children`, a subtree of which only the hash is known. */
export interface Tree {
  readonly count: number
  readonly hash: Uint8Array
  readonly name?: Uint8Array
  /** Kept by the store beside the name, and not hashed. */
  readonly tag?: Uint8Array
  readonly children?: readonly [Tree, Tree]
}

export const EMPTY: Tree = { count: 0, hash: new Uint8Array(HASH_BYTES) }

export function leaf(name: Uint8Array, tag?: Uint8Array): Tree {
  return { count: 1, hash: sha256(Uint8Array.of(0), name), name, tag }
}

function branch(left: Tree, right: Tree): Tree {
  const ranks = Buffer.allocUnsafe(9)
  ranks.writeUInt32LE(right.count, ranks.writeUInt32LE(left.count, ranks.writeUInt8(1)))
  return { count: left.count + right.count, hash: sha256(ranks, left.hash, right.hash), children: [left, right] }
}

/** Joins trees of about equal size, in order. */
export function join(trees: readonly Tree[], from = 0, to: number = trees.length): Tree {
  if (to - from <= 1) return to === from ? EMPTY : at(trees, from)
  const middle = from + Math.ceil((to - from) / 2)
  return branch(join(trees, from, middle), join(trees, middle, to))
}

/** Reads and edits trees, and remembers what it had to look at. */
export class Walk {
  readonly opened: Set<Tree> = new Set()

  leafAt(tree: Tree, index: number): Tree & { readonly name: Uint8Array } {
    if (tree.count > 1) {
      const [left, right] = this.#open(tree)
      return index < left.count ? this.leafAt(left, index) : this.leafAt(right, index - left.count)
    }
    this.opened.add(tree)
    return { ...tree, name: tree.name ?? incomplete() }
  }

  /** Removes the leaf at `index` if `remove` is set, and puts `added` there if it is given. */
  splice(tree: Tree, index: number, remove: boolean, added: Tree | undefined): Tree {
    if (tree.count <= 1) {
      if (remove || tree.count === 0) return added ?? EMPTY
      return !added ? tree : index === 0 ? branch(added, tree) : branch(tree, added)
    }
    const [left, right] = this.#open(tree)
    return index < left.count
      ? this.#balance(this.splice(left, index, remove, added), right)
      : this.#balance(left, this.splice(right, index - left.count, remove, added))
  }

  #open(tree: Tree): readonly [Tree, Tree] {
    this.opened.add(tree)
    return tree.children ?? incomplete()
  }

  #balance(left: Tree, right: Tree): Tree {
    if (left.count === 0 || right.count === 0) return left.count === 0 ? right : left
    if (right.count > 3 * left.count) {
      const [inner, outer] = this.#open(right)
      if (inner.count < 2 * outer.count) return branch(branch(left, inner), outer)
      const [first, second] = this.#open(inner)
      return branch(branch(left, first), branch(second, outer))
    }
    if (left.count > 3 * right.count) {
      const [outer, inner] = this.#open(left)
      if (inner.count < 2 * outer.count) return branch(outer, branch(inner, right))
      const [first, second] = this.#open(inner)
      return branch(branch(outer, first), branch(second, right))
    }
    return branch(left, right)
  }
}

function incomplete(): never {
  throw new TallystickError('MALFORMED', 'The Merkle paths do not reach the blocks that were asked for.')
}

/** Writes a tree in preorder. With `opened`, every other subtree is only its hash; without, leaves have their tags. */
export function writeTree(tree: Tree, opened?: ReadonlySet<Tree>, writer: Writer = new Writer()): Writer {
  if (tree.count === 0) return writer
  if (opened && !opened.has(tree)) return writer.uint(0).fixed(tree.hash)
  if (!tree.children) {
    writer.uint(1).fixed(tree.name ?? incomplete())
    return opened ? writer : writer.fixed(tree.tag ?? incomplete())
  }
  const [left, right] = tree.children
  return writeTree(right, opened, writeTree(left, opened, writer.uint(left.count)))
}

/** Reads a tree of `count` leaves: a whole one if `tagBytes` is given. The caller compares its hash with a signed root. */
export function readTree(reader: Reader, count: number, tagBytes?: number, depth = 0): Tree {
  if (count === 0) return EMPTY
  if (depth > MAX_DEPTH) reader.fail('its tree is too deep')
  const mark = reader.uint(Math.max(1, count - 1))
  if (mark === 0)
    return tagBytes ? reader.fail('part of its tree is left out') : { count, hash: reader.fixed(HASH_BYTES) }
  if (count === 1) return leaf(reader.fixed(LIST_NAME_BYTES), tagBytes ? reader.fixed(tagBytes) : undefined)
  const left = readTree(reader, mark, tagBytes, depth + 1)
  return branch(left, readTree(reader, count - mark, tagBytes, depth + 1))
}
