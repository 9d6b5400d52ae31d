import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { BlockList, editList, PublicKey, readStatement, SecretKey, verify } from '../../src/public-audit/index.js'
import { fileBlockName } from '../../src/public-audit/names.js'
import { accepts } from './oracle.js'
import { audited, forOracle } from './support.js'

const hex = JSON.parse(readFileSync(new URL('../fixtures/public-audit/library-1.json', import.meta.url), 'utf8'))
const saved = Object.fromEntries(
  Object.entries(hex).map(([name, text]) => [name, new Uint8Array(Buffer.from(text, 'hex'))]),
)
const key = SecretKey.fromBytes(saved.secretKey)
const publicKey = await PublicKey.fromBytes(saved.publicKey)

test('a saved key gives the same public key and the same tags', async () => {
  expect((await key.publicKey()).toBytes()).toEqual(saved.publicKey)
  const { id, blocks } = readStatement(publicKey, saved.statement)
  const names = Array.from({ length: blocks }, (_, index) => fileBlockName(Buffer.from(id, 'hex'), index))
  expect(await key.tag(names, [{ column: 0, data: saved.data }])).toEqual([saved.tags])
})

test('saved proofs verify, and saved tags still make proofs', async () => {
  const { statement, challenge, data, tags } = saved
  for (const proof of [saved.proof, saved.maskedProof])
    expect(await verify({ publicKey, statement, challenge, proof })).toBe(true)
  expect(await verify(await audited({ publicKey, statement, data, tags }))).toBe(true)
})

test('a saved list opens, and its witness, patch and proof still fit it', async () => {
  const list = BlockList.fromBytes(publicKey, saved.list)
  const edit = { kind: 'insert', index: 4, block: new Uint8Array(1) }
  expect(list.toBytes()).toEqual(saved.list)
  expect(list.witness(edit)).toEqual(saved.witness)
  expect(list.apply(saved.patch).statement).toEqual(saved.nextStatement)
  expect(list.apply((await editList(key, list.statement, saved.witness, edit)).patch).length).toBe(6)
  const audit = { publicKey, statement: list.statement, challenge: saved.challenge, proof: saved.listProof }
  expect([await verify(audit), accepts(forOracle(audit))]).toEqual([true, true])
})

test('a later format version is refused by name', async () => {
  const later = (bytes) => bytes.with(4, 2)
  expect(() => SecretKey.fromBytes(later(saved.secretKey))).toThrow(/secret audit key has format version 2/)
  await expect(PublicKey.fromBytes(later(saved.publicKey))).rejects.toThrow(/public audit key has format version 2/)
  expect(() => readStatement(publicKey, later(saved.statement))).toThrow(/statement has format version 2/)
  expect(() => BlockList.fromBytes(publicKey, later(saved.list))).toThrow(/block list has format version 2/)
})
