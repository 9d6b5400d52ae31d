import { expect } from 'vitest'
import { Challenge, disperse, Owner, respond, Vector } from '../../src/protocol/index.js'
import { parseState } from '../../src/protocol/state.js'
import { amendTokens } from '../../src/protocol/tokens.js'
import { seeded } from '../support/random.js'
import { expectBytes } from '../support/vault.js'

export { expectBytes }

export const BLOCK = 4096

export const failure = (code, message = /./) =>
  expect.objectContaining({ code, message: expect.stringMatching(message) })
export const upTo = (count) => Array.from({ length: count }, (_, index) => index)
export const copyOf = (vectors) => vectors.map((vector) => Vector.fromBytes(vector.toBytes()))
export const stateOf = (owner) => parseState(owner.toBytes())
export const without = (vectors, columns) =>
  vectors.map((vector, column) => (columns.includes(column) ? undefined : vector))

export function expectSameVectors(actual, expected) {
  for (const [column, vector] of expected.entries()) expectBytes(actual[column].toBytes(), vector.toBytes())
}

export function xorInto(target, bytes) {
  for (let index = 0; index < bytes.length; index++) target[index] ^= bytes[index]
}

/** A dispersed file whose content and samples follow from the seed. */
export function dispersed(seed, size, options = {}) {
  const random = seeded(seed)
  const file = random.bytes(size)
  const { owner, vectors } = disperse(file, { tokens: 40, ...options })
  const state = stateOf(owner)
  state.tokens = { ...state.tokens, seed: random.bytes(32), values: state.tokens.values.fill(0) }
  amendTokens(state.tokens, 0, Uint32Array.from(owner.rowsOf(0, size)), state.fingerprints)
  return { random, file, vectors, owner: new Owner(state) }
}

export function ask(vectors, challenge) {
  const sent = challenge.toBytes()
  return vectors.map((vector) => vector && respond(vector, Challenge.fromBytes(sent)))
}

export function audit(owner, vectors) {
  const challenge = owner.challenge()
  return owner.verify(challenge, ask(vectors, challenge))
}

export function applyAll(vectors, patches) {
  for (const [column, patch] of patches.entries()) vectors[column].apply(patch)
}

export const PASSED = { ok: true, consistent: true, faulty: [], stale: [], collusion: false }
