import { expect, test } from 'vitest'
import {
  BlockList,
  createChallenge,
  editList,
  readStatement,
  SecretKey,
  tagList,
  verify,
  verifyBatch,
} from '../../src/public-audit/index.js'
import { EMPTY, leaf, Walk, writeTree } from '../../src/public-audit/merkle.js'
import { decodeProof, encodeProof } from '../../src/public-audit/proof.js'
import { seeded } from '../support/random.js'
import { accepts } from './oracle.js'
import { flipped, forOracle } from './support.js'

const key = SecretKey.generate({ sectors: 2 })
const publicKey = await key.publicKey()

async function stored(count) {
  const random = seeded(count)
  const blocks = Array.from({ length: count }, () => random.bytes(random.int(63)))
  return { list: await tagList(key, blocks), blocks }
}

async function edited({ list, blocks }, edit) {
  const { statement, patch } = await editList(key, list.statement, list.witness(edit), edit)
  const next = list.apply(patch)
  expect(next.statement).toEqual(statement)
  const added = edit.kind === 'delete' ? [] : [edit.block]
  return { list: next, patch, blocks: blocks.toSpliced(edit.index, Number(edit.kind !== 'insert'), ...added) }
}

async function audited({ list, blocks }, options = {}) {
  const challenge = options.challenge ?? createChallenge(options)
  const proof = await list.prove({ challenge, data: (_, index) => blocks[index] })
  return { publicKey, statement: list.statement, challenge, proof }
}

test('every retained version can be audited, through random edits down to nothing and back', async () => {
  const random = seeded('edits')
  const versions = [await stored(9)]
  const step = async (kinds) => {
    const last = versions.at(-1)
    const kind = last.blocks.length === 0 ? 'insert' : random.pick(kinds)
    const index = random.int(last.blocks.length + Number(kind === 'insert'))
    versions.push(await edited(last, { kind, index, block: random.bytes(random.int(63)) }))
  }
  while (versions.at(-1).blocks.length > 0) await step(['delete', 'delete', 'modify'])
  for (let i = 0; i < 50; i++) await step(['insert', 'insert', 'insert', 'modify', 'delete'])

  for (const [index, { list, blocks }] of versions.entries()) {
    expect(readStatement(publicKey, list.statement)).toMatchObject({ version: index + 1, blocks: blocks.length })
  }
  const reopened = versions.map(({ list, blocks }) => ({
    blocks,
    list: BlockList.fromBytes(publicKey, list.toBytes()),
  }))
  expect(await verifyBatch(await Promise.all(reopened.map((version) => audited(version))))).toEqual({
    ok: true,
    invalid: [],
  })
  expect(accepts(forOracle(await audited(versions.at(-1), { samples: 4 })))).toBe(true)
})

test('a store may keep its blocks by name, and names do not follow from content', async () => {
  const block = Uint8Array.of(1, 2, 3)
  const list = await tagList(key, [block, block])
  expect(list.nameAt(0)).not.toBe(list.nameAt(1))
  const next = (await edited({ list, blocks: [] }, { kind: 'insert', index: 0, block: Uint8Array.of(9) })).list
  const disk = new Map([
    [list.nameAt(0), block],
    [list.nameAt(1), block],
    [next.nameAt(0), Uint8Array.of(9)],
  ])
  const challenge = createChallenge()
  const proof = await next.prove({ challenge, data: async (name) => disk.get(name) })
  expect(await verify({ publicKey, statement: next.statement, challenge, proof })).toBe(true)
})

test('an outdated block is rejected, with the old paths or the new', async () => {
  const before = await stored(8)
  const after = await edited(before, { kind: 'modify', index: 3, block: flipped(before.blocks[3], 0) })
  const [old, fresh] = [await audited(before), await audited(after)]
  expect([await verify(old), await verify(fresh)]).toEqual([true, true])
  expect(await verify({ ...old, statement: after.list.statement })).toBe(false)
  expect(await verify(await audited({ list: after.list, blocks: before.blocks }))).toBe(false)

  // The store keeps the new name, and under it the old block with its old tag.
  const tagAt = (bytes, list) => Buffer.from(bytes).indexOf(Buffer.from(list.nameAt(3), 'hex')) + 21
  const [oldBytes, bytes] = [before.list.toBytes(), after.list.toBytes()]
  bytes.set(oldBytes.subarray(tagAt(oldBytes, before.list)).subarray(0, 48), tagAt(bytes, after.list))
  expect(await verify(await audited({ list: BlockList.fromBytes(publicKey, bytes), blocks: before.blocks }))).toBe(
    false,
  )
})

test('paths authenticate positions: a store cannot answer with other blocks of the list', async () => {
  const version = await stored(64)
  const [asked, other] = [await audited(version, { samples: 12 }), await audited(version, { samples: 12 })]
  const proof = encodeProof(decodeProof(asked.proof).elements, decodeProof(other.proof).paths)
  expect((await verifyBatch([{ ...asked, proof }])).invalid[0].reason).toMatch(/do not reach/)

  const { elements, paths } = decodeProof(asked.proof)
  const altered = [...paths.keys()].map((index) => ({ ...asked, proof: encodeProof(elements, flipped(paths, index)) }))
  const { invalid } = await verifyBatch(altered)
  expect(invalid.filter(({ reason }) => reason.startsWith('Not a valid proof'))).toHaveLength(paths.length)
})

test('the owner refuses a witness that is altered, outdated or for another place', async () => {
  const before = await stored(40)
  const edit = { kind: 'delete', index: 5 }
  const witness = before.list.witness(edit)
  const after = await edited(before, { kind: 'delete', index: 39 })
  await expect(editList(key, after.list.statement, witness, edit)).rejects.toMatchObject({ code: 'MALFORMED' })
  await expect(editList(key, before.list.statement, witness, { ...edit, index: 30 })).rejects.toThrow(/do not reach/)
  for (let index = 5; index < witness.length; index++) {
    await expect(editList(key, before.list.statement, flipped(witness, index), edit)).rejects.toThrow(/valid witness/)
  }
})

test('a patch applies once, in order, and only as the owner signed it', async () => {
  const first = await stored(4)
  const second = await edited(first, { kind: 'modify', index: 0, block: Uint8Array.of(1) })
  const third = await edited(second, { kind: 'delete', index: 1 })
  expect(() => second.list.apply(second.patch)).toThrow(/another version/)
  expect(() => first.list.apply(third.patch)).toThrow(/another version/)
  expect(() => first.list.apply(flipped(second.patch, -65))).toThrow(/signature/)
})

test('bad edits are named', async () => {
  const { list } = await stored(2)
  expect(() => list.witness({ kind: 'modify', index: 2 })).toThrow(/index must be/)
  expect(() => list.witness({ kind: 'move', index: 0 })).toThrow(/kind must be/)
  const edit = { kind: 'insert', index: 2, block: new Uint8Array(63) }
  await expect(editList(key, list.statement, list.witness(edit), edit)).rejects.toThrow(/at most 62 bytes/)
  const empty = await stored(0)
  expect(() => empty.list.witness({ kind: 'delete', index: 0 })).toThrow(/empty list/)
})

test.each(['front', 'back', 'middle', 'random'])(
  'edits at the %s keep the order and balance, and small witnesses',
  (where) => {
    const random = seeded(where)
    const balanced = ({ children: [left, right] = [] }) =>
      !left || (left.count <= 3 * right.count && right.count <= 3 * left.count && balanced(left) && balanced(right))
    const namesOf = (tree) => (tree.children ? tree.children.flatMap(namesOf) : tree.name ? [tree.name] : [])
    const model = []
    let tree = EMPTY
    let largest = 0
    for (let step = 0; step < 1000; step++) {
      const remove = step >= 500
      const last = model.length - Number(remove)
      const index = { front: 0, back: last, middle: last >> 1, random: random.int(last + 1) }[where]
      const added = remove ? [] : [random.bytes(21)]
      const walk = new Walk()
      const next = walk.splice(tree, index, remove, added.map((name) => leaf(name))[0])
      largest = Math.max(largest, writeTree(tree, walk.opened).finish().length)
      model.splice(index, Number(remove), ...added)
      tree = next
      expect(balanced(tree)).toBe(true)
      if (step % 250 === 0) expect(namesOf(tree)).toEqual(model)
    }
    expect(tree).toBe(EMPTY)
    // A tree of 500 leaves is at most 21 deep, and each opened branch costs about 35 bytes.
    expect(largest).toBeLessThan(30 * 35)
  },
)
