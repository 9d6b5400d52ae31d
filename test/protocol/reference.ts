// docs/protocol.md, written out plainly. It shares no code with the library.
import { createCipheriv, createHmac } from 'node:crypto'

function slowByteProduct(a, b) {
  let product = 0
  for (let bit = 7; bit >= 0; bit--) product = (product << 1) ^ (product & 128 ? 0x11d : 0) ^ ((b >> bit) & 1 ? a : 0)
  return product
}

const PRODUCTS = Uint8Array.from({ length: 65536 }, (_, index) => slowByteProduct(index >> 8, index & 255))

export const byteProduct = (a, b) => PRODUCTS[(a << 8) | b]
export const xor = (a, b) => Uint8Array.from(a, (byte, index) => byte ^ b[index])

export function product(a, b) {
  const wide = new Uint8Array(31)
  for (let i = 0; i < 16; i++) for (let j = 0; j < 16; j++) wide[i + j] ^= byteProduct(a[i], b[j])
  for (let i = 14; i >= 0; i--) {
    wide[i + 3] ^= wide[i + 16]
    wide[i + 1] ^= wide[i + 16]
    wide[i] ^= byteProduct(6, wide[i + 16])
  }
  return wide.slice(0, 16)
}

export function power(alpha, exponent) {
  if (exponent === 0) return Uint8Array.from({ length: 16 }, (_, index) => Number(index === 0))
  const half = power(product(alpha, alpha), Math.floor(exponent / 2))
  return exponent % 2 ? product(half, alpha) : half
}

const elementOf = (block, j) => Uint8Array.from({ length: 16 }, (_, i) => block[256 * i + j])

export function scaled(weight, block) {
  const result = new Uint8Array(4096)
  for (let j = 0; j < 256; j++)
    for (const [i, byte] of product(weight, elementOf(block, j)).entries()) result[256 * i + j] = byte
  return result
}

export function fingerprintOf(key, block) {
  let sum = new Uint8Array(16)
  for (let j = 255; j >= 0; j--) sum = xor(product(sum, key), elementOf(block, j))
  return sum
}

export function keystream(key, { purpose, column, index, version = 0 }, length) {
  const nonce = Buffer.from([purpose, column, ...new Uint8Array(10)])
  nonce.writeUIntLE(index, 2, 6)
  nonce.writeUInt32LE(version, 8)
  return new Uint8Array(createCipheriv('aes-256-gcm', key, nonce).update(new Uint8Array(length)))
}

function* words(key) {
  for (let index = 0; ; index++) {
    const chunk = Buffer.from(keystream(key, { purpose: 4, column: 1, index }, 1024))
    for (let offset = 0; offset < 1024; offset += 4) yield BigInt(chunk.readUInt32LE(offset))
  }
}

export function sampleOf(permutationKey, slots, samples) {
  if (samples === slots) return Array.from({ length: slots }, (_, slot) => slot)
  const stream = words(permutationKey)
  const moved = new Map()
  return Array.from({ length: samples }, (_, step) => {
    const bound = BigInt(slots - step)
    let wide = stream.next().value * bound
    while (wide % 2n ** 32n < 2n ** 32n % bound) wide = stream.next().value * bound
    const other = step + Number(wide >> 32n)
    const drawn = moved.get(other) ?? other
    moved.set(other, moved.get(step) ?? step)
    return drawn
  })
}

export function roundFrom({ seed, slots, samples }, index) {
  const bytes = keystream(seed, { purpose: 4, column: 0, index }, 48)
  const permutationKey = bytes.slice(16)
  return { alpha: bytes.slice(0, 16), permutationKey, sample: sampleOf(permutationKey, slots, samples) }
}

/** One round's m tokens. `rowsIn(slot)` lists the rows of m fingerprints that were added to the slot. */
export function tokensOf(set, index, dataShards, rowsIn) {
  const { alpha, sample } = roundFrom(set, index)
  const tokens = new Uint8Array(16 * dataShards)
  for (const [place, slot] of sample.entries()) {
    for (const row of rowsIn(slot)) {
      const weight = power(alpha, place + 1)
      for (let at = 0; at < tokens.length; at += 16) {
        tokens.set(xor(tokens.subarray(at, at + 16), product(weight, row.subarray(at, at + 16))), at)
      }
    }
  }
  return tokens
}

export const byteInverse = (a) => PRODUCTS.subarray(a << 8).indexOf(1)

/** P, as m rows of k bytes: the Lagrange polynomial of data point i, at each parity point. */
export function parityMatrix(points, dataShards) {
  const data = [...points.subarray(0, dataShards)]
  const lagrange = (own, x) =>
    data
      .filter((other) => other !== own)
      .reduce((value, other) => byteProduct(value, byteProduct(x ^ other, byteInverse(own ^ other))), 1)
  return data.map((own) => [...points.subarray(dataShards)].map((x) => lagrange(own, x)))
}

export function derive(key, label, ...parts) {
  const hmac = createHmac('sha256', key)
  for (const part of [Buffer.from(`tallystick ${label}`), ...parts]) {
    const length = Buffer.alloc(4)
    length.writeUInt32LE(part.length)
    hmac.update(length).update(part)
  }
  return new Uint8Array(hmac.digest())
}
