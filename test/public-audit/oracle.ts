// A second verifier, written from docs/public-audit.md on @noble/curves. It shares no code with the library, and has
// types because the benchmark times it.
import { pippenger } from '@noble/curves/abstract/curve.js'
import { hash_to_field } from '@noble/curves/abstract/hash-to-curve.js'
import { bls12_381 as bls } from '@noble/curves/bls12-381.js'
import { ed25519 } from '@noble/curves/ed25519.js'
import { bytesToNumberLE, concatBytes, equalBytes, numberToBytesLE } from '@noble/curves/utils.js'
import { sha256 } from '@noble/hashes/sha2.js'
import { shake256 } from '@noble/hashes/sha3.js'

export const { Fr, Fp, Fp12 } = bls.fields
export const G1 = bls.G1.Point
export const G2 = bls.G2.Point
type Point = typeof G1.BASE

const text = (string: string): Uint8Array => new TextEncoder().encode(string)
const hashToG1 = (purpose: string, message: Uint8Array): Point =>
  bls.G1.hashToCurve(message, { DST: `TALLYSTICK-V01-${purpose}-with-BLS12381G1_XMD:SHA-256_SSWU_RO_` })
export const hashName = (name: Uint8Array): Point => hashToG1('NAME', name)
export const W: Point = hashToG1('BLIND', new Uint8Array())
export const sum = (points: Point[], factors: bigint[]): Point => pippenger(G1, points, factors)
export const pair = (p: Point, q: typeof G2.BASE) => (p.is0() ? Fp12.ONE : bls.pairing(p, q))

function expect(condition: boolean, what: string): void {
  if (!condition) throw new Error(`The oracle expected ${what}.`)
}

function cursor(bytes: Uint8Array, magic?: string) {
  let offset = 0
  const take = (length: number): Uint8Array => {
    offset += length
    expect(offset <= bytes.length, 'more bytes')
    return bytes.subarray(offset - length, offset)
  }
  const uint = (): number => {
    const [byte = 0] = take(1)
    return byte < 128 ? byte : byte - 128 + 128 * uint()
  }
  if (magic) expect(equalBytes(take(5), text(`${magic}\x01`)), magic)
  return { take, uint, left: () => bytes.length - offset }
}

const signedBy = (signer: Uint8Array, record: Uint8Array): boolean =>
  ed25519.verify(record.subarray(-64), record.subarray(0, -64), signer)

export function parseKey(bytes: Uint8Array) {
  const { take, uint } = cursor(bytes, 'TPPK')
  const [signer, blockBytes, columns] = [take(32), uint(), uint()]
  expect(signedBy(signer, bytes), 'a signed key')
  const v = Array.from({ length: columns }, () => G2.fromBytes(take(96)))
  const u = Array.from({ length: Math.ceil(blockBytes / 31) }, () => G1.fromBytes(take(48)))
  return { signer, v, u, digest: sha256(bytes) }
}

export function expand(challenge: Uint8Array, blocks: number): { indices: number[]; weights: bigint[] } {
  const count = Math.min(blocks, cursor(challenge, 'TPCH').uint())
  const { take } = cursor(shake256(challenge, { dkLen: 32 * count }))
  const weights = Array.from({ length: count }, () => bytesToNumberLE(take(16)))
  const indices: number[] = []
  for (let top = blocks - count; top < blocks; top++) {
    const drawn = Number(bytesToNumberLE(take(16)) % BigInt(top + 1))
    indices.push(indices.includes(drawn) ? top : drawn)
  }
  return { indices: indices.sort((a, b) => a - b), weights }
}

function namesInTree(paths: Uint8Array, blocks: number, root: Uint8Array): Map<number, Uint8Array> {
  const { take, uint } = cursor(paths)
  const names = new Map<number, Uint8Array>()
  const hashOf = (first: number, count: number): Uint8Array => {
    const mark = uint()
    if (mark === 0) return take(32)
    if (count === 1) {
      const name = take(21)
      names.set(first, name)
      return sha256(concatBytes(Uint8Array.of(0), name))
    }
    const ranks = concatBytes(Uint8Array.of(1), numberToBytesLE(mark, 4), numberToBytesLE(count - mark, 4))
    return sha256(concatBytes(ranks, hashOf(first, mark), hashOf(first + mark, count - mark)))
  }
  expect(blocks === 0 || equalBytes(hashOf(0, blocks), root), 'the signed root')
  return names
}

export interface Transcript {
  readonly key: ReturnType<typeof parseKey>
  readonly statement: Uint8Array
  readonly challenge: Uint8Array
  readonly proof: Uint8Array
  readonly column?: number
}

/** Everything that an auditor knows after an audit. */
export function view({ key, statement, challenge, proof, column = 0 }: Transcript) {
  expect(signedBy(key.signer, statement), 'a signed statement')
  const fields = cursor(statement, 'TPST')
  const [id, , blocks, isList] = [fields.take(16), fields.uint(), fields.uint(), fields.uint()]
  const { indices, weights } = expand(challenge, blocks)
  const outer = cursor(proof, 'TPPR')
  const [elements, paths] = [outer.take(outer.uint()), outer.take(outer.uint())]
  const listed = isList ? namesInTree(paths, blocks, fields.take(32)) : undefined
  const names = indices.map((index) =>
    listed ? (listed.get(index) ?? new Uint8Array()) : concatBytes(Uint8Array.of(0), id, numberToBytesLE(index, 4)),
  )

  const { take, left } = cursor(elements)
  const [r, sigma] = [Fp12.fromBytes(take(576)), G1.fromBytes(take(48))]
  const mu = key.u.map(() => bytesToNumberLE(take(32)))
  const zeroKnowledge = left() > 0
  const varsigma = zeroKnowledge ? bytesToNumberLE(take(32)) : 0n
  const v = key.v[column] ?? G2.ZERO
  const context = sha256(concatBytes(key.digest, sha256(statement), challenge))
  const message = concatBytes(elements.subarray(0, 624), v.toBytes(), Uint8Array.of(Number(zeroKnowledge)), context)
  const suite = { DST: 'TALLYSTICK-V01-GAMMA', p: Fr.ORDER, m: 1, k: 128, expand: 'xmd', hash: sha256 } as const
  const gamma = hash_to_field(message, 1, suite)[0]?.[0] ?? 0n
  return { u: key.u, v, indices, weights, names, r, sigma, mu, varsigma, gamma }
}

/** R · e(σ^γ, g) = e((Π H(W_i)^ν_i)^γ · Π u_j^μ_j, v) · e(w, g)^ς */
export function accepts(transcript: Transcript): boolean {
  const { u, v, weights, names, r, sigma, mu, varsigma, gamma } = view(transcript)
  const right = sum(names.map(hashName), weights).multiplyUnsafe(gamma).add(sum(u, mu))
  const left = sigma.multiplyUnsafe(gamma).subtract(W.multiplyUnsafe(varsigma))
  const pairs = [
    { g1: left, g2: G2.BASE },
    { g1: right.negate(), g2: v },
  ]
  return Fp12.eql(Fp12.mul(r, bls.pairingBatch(pairs)), Fp12.ONE)
}
