import { bytesToNumberBE, bytesToNumberLE, numberToBytesBE, numberToBytesLE } from '@noble/curves/utils.js'
import { describe, expect, test } from 'vitest'
import { Writer } from '../../src/common/codec.js'
import {
  createChallenge,
  PublicKey,
  readStatement,
  SecretKey,
  verify,
  verifyBatch,
} from '../../src/public-audit/index.js'
import { signStatement } from '../../src/public-audit/statement.js'
import { accepts, Fp, Fp12, Fr, G1, G2, W } from './oracle.js'
import { audited, flipped, forOracle, MU_AT, R_AT, SIGMA_AT, storedFile, withElement } from './support.js'

const stored = await storedFile(93 * 6)

function swapped(bytes, size) {
  return new Uint8Array([...bytes.subarray(size, 2 * size), ...bytes.subarray(0, size), ...bytes.subarray(2 * size)])
}

describe.each([true, false])('with zeroKnowledge %s, verification rejects', (zeroKnowledge) => {
  const passes = async (changes) => verify(await audited({ ...stored, ...changes }, { zeroKnowledge }))

  test('a changed bit, in any sector', async () => {
    expect(await passes({})).toBe(true)
    for (const index of [0, 30, 31, 92, 93, -1])
      expect(await passes({ data: flipped(stored.data, index, 0x80) })).toBe(false)
  })

  test('a missing block, answered with zeros or with a neighbour and its tag', async () => {
    expect(await passes({ data: stored.data.slice().fill(0, 93, 186) })).toBe(false)
    const [data, tags] = [stored.data.slice().copyWithin(0, 93, 186), new Uint8Array(stored.tags).copyWithin(0, 48, 96)]
    expect(await passes({ data, tags })).toBe(false)
  })

  test('blocks that were moved with their tags, and sectors moved within a block', async () => {
    expect(await passes({ data: swapped(stored.data, 93), tags: swapped(stored.tags, 48) })).toBe(false)
    expect(await passes({ data: swapped(stored.data, 31) })).toBe(false)
  })

  test("another file's blocks and tags, even with the same owner and content", async () => {
    const { tags } = await storedFile(stored.data, undefined, stored.key)
    expect(await passes({ tags })).toBe(false)
  })

  test('a replayed proof', async () => {
    expect(await verify({ ...(await audited(stored, { zeroKnowledge })), challenge: createChallenge() })).toBe(false)
  })

  test('a proof with a flipped bit, a cut or an extra byte', async () => {
    const audit = await audited(stored, { zeroKnowledge })
    const proofs = [...audit.proof.keys()].flatMap((i) => [
      flipped(audit.proof, i, 1 << (i % 8)),
      audit.proof.subarray(0, i),
    ])
    proofs.push(Uint8Array.of(...audit.proof, 0))
    const { invalid } = await verifyBatch(proofs.map((proof) => ({ ...audit, proof })))
    expect(invalid).toHaveLength(proofs.length)
  })
})

test('a forged statement is rejected, whatever is proved for it', async () => {
  const audit = await audited(stored)
  const fields = readStatement(stored.publicKey, stored.statement)
  const shorter = signStatement(SecretKey.generate({ sectors: 3 }), { ...fields, blocks: 1, bytes: 93 })
  const forged = [shorter, ...[...stored.statement.keys()].slice(5).map((index) => flipped(stored.statement, index))]
  const { invalid } = await verifyBatch(forged.map((statement) => ({ ...audit, statement })))
  expect(invalid.map(({ reason }) => reason)).toEqual(forged.map(() => expect.stringContaining("owner's signature")))
  expect(() => readStatement(stored.publicKey, shorter)).toThrow(/owner's signature/)
})

function compressed({ x, y }) {
  const bytes = numberToBytesBE(x, 48)
  bytes[0] |= 0x80 | (2n * y > Fp.ORDER ? 0x20 : 0)
  return bytes
}

/** A point of the curve whose order divides the cofactor. The pairing cannot see it. */
function torsionPoint() {
  const point = G1.fromAffine({ x: 4n, y: Fp.sqrt(68n) })
  return point.multiplyUnsafe(Fr.ORDER - 1n).add(point)
}

/** A valid point's encoding, with the field's order added to x. */
function unreducedPoint() {
  for (let point = G1.BASE; ; point = point.add(G1.BASE)) {
    const { x, y } = point.toAffine()
    if (x + Fp.ORDER < 2n ** 381n) return compressed({ x: x + Fp.ORDER, y })
  }
}

const identity = (bytes) => Uint8Array.of(0xc0, ...new Uint8Array(bytes - 1))
const badPoints = {
  'the identity': () => identity(48),
  'the identity with stray bits': () => flipped(identity(48), 47),
  'not reduced': unreducedPoint,
  'not marked as compressed': () => flipped(G1.BASE.toBytes(), 0, 0x80),
  'off the curve': () => compressed({ x: 1n, y: 0n }),
  'outside the subgroup': () => compressed(G1.BASE.add(torsionPoint()).toAffine()),
}

describe('bad elements', () => {
  test.each(Object.keys(badPoints))('σ is rejected when it is %s', async (kind) => {
    expect(await verify(withElement(await audited(stored), SIGMA_AT, badPoints[kind]()))).toBe(false)
  })

  // The next three proofs satisfy the equation, so only the checks on their elements can reject them.

  test('σ with a part outside the subgroup is rejected', async () => {
    const tags = new Uint8Array(stored.tags)
    for (let at = 0; at < tags.length; at += 48) {
      tags.set(
        compressed(
          G1.fromBytes(tags.subarray(at, at + 48))
            .add(torsionPoint())
            .toAffine(),
        ),
        at,
      )
    }
    expect(await verify(await audited({ ...stored, tags }))).toBe(false)
  })

  test('a scalar that is right only modulo the order is rejected', async () => {
    const audit = await audited(stored)
    const unreduced = (bytes) => numberToBytesLE(bytesToNumberLE(bytes.subarray(0, 32)) + Fr.ORDER, 32)
    for (const j of [0, 2, 3]) expect(await verify(withElement(audit, MU_AT + 32 * j, unreduced))).toBe(false)
  })

  test('R = 1, which is a proof with no masks, is rejected', async () => {
    const audit = await audited(await storedFile(new Uint8Array(93)), { zeroKnowledge: false })
    const unmasked = withElement(withElement(audit, R_AT, Fp12.toBytes(Fp12.ONE)), MU_AT, new Uint8Array(96))
    expect(accepts(forOracle(unmasked))).toBe(true)
    expect(await verify(unmasked)).toBe(false)
  })

  test('R is rejected when it is zero, not reduced or outside the subgroup', async () => {
    const audit = await audited(await storedFile(new Uint8Array(93)), { zeroKnowledge: false })
    const unreduced = (bytes) => numberToBytesBE(bytesToNumberBE(bytes.subarray(0, 48)) + Fp.ORDER, 48)
    for (const r of [new Uint8Array(576), unreduced, Fp12.toBytes(Fp12.neg(Fp12.ONE))]) {
      expect(await verify(withElement(audit, R_AT, r))).toBe(false)
    }
  })

  const keyWith = (offset, element) => {
    const body = stored.publicKey.toBytes().subarray(0, -64)
    body.set(element, offset < 0 ? body.length + offset : offset)
    return PublicKey.fromBytes(stored.key.signing.sign(new Writer().fixed(body)))
  }

  test.each(Object.keys(badPoints))('a key is refused when a u_j is %s', async (kind) => {
    await expect(keyWith(-48, W.toBytes())).resolves.toBeInstanceOf(PublicKey)
    await expect(keyWith(-48, badPoints[kind]())).rejects.toThrow(/a point is/)
  })

  test('a key is refused when v is the identity or outside the subgroup, or when it was altered', async () => {
    const at = -(3 * 48 + 96)
    await expect(keyWith(at, G2.BASE.toBytes())).resolves.toBeInstanceOf(PublicKey)
    await expect(keyWith(at, identity(96))).rejects.toThrow(/a point is/)
    const outside = Uint8Array.of(0x80, ...new Uint8Array(94), 2)
    expect(() => G2.fromBytes(outside)).toThrow(/subgroup/)
    await expect(keyWith(at, outside)).rejects.toThrow(/a point is/)
    await expect(PublicKey.fromBytes(flipped(stored.publicKey.toBytes(), -112, 0x20))).rejects.toThrow(/signature/)
  })
})
