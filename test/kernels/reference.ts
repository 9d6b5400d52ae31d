// Both fields and the code, straight from docs/kernels.md. Slow, and independent of the addon.

export function byteProduct(a, b) {
  let product = 0
  for (let bit = 7; bit >= 0; bit--) product = (product << 1) ^ (product & 0x80 ? 0x11d : 0) ^ ((b >> bit) & 1 ? a : 0)
  return product
}

function product(a, b) {
  const wide = new Uint8Array(31)
  for (let i = 0; i < 16; i++) for (let j = 0; j < 16; j++) wide[i + j] ^= byteProduct(a[i], b[j])
  for (let i = 14; i >= 0; i--) {
    wide[i + 3] ^= wide[i + 16]
    wide[i + 1] ^= wide[i + 16]
    wide[i] ^= byteProduct(6, wide[i + 16])
  }
  return wide.slice(0, 16)
}

const sum = (a, b) => a.map((byte, i) => byte ^ b[i])
const element = (block, j) => Uint8Array.from({ length: 16 }, (_, i) => block[(i * block.length) / 16 + j])
const split = (bytes, size) =>
  Array.from({ length: bytes.length / size }, (_, i) => bytes.slice(i * size, (i + 1) * size))
const horner = (x, terms) => terms.reduceRight((rest, term) => sum(term, product(x, rest)), new Uint8Array(16))

export function fingerprint(key, blocks, size) {
  const elements = (block) => Array.from({ length: size / 16 }, (_, j) => element(block, j))
  return Uint8Array.from(split(blocks, size).flatMap((block) => [...horner(key, elements(block))]))
}

export function aggregate(alpha, blocks, size) {
  const result = new Uint8Array(size)
  const list = split(blocks, size)
  for (let j = 0; j < size / 16; j++) {
    const total = product(
      alpha,
      horner(
        alpha,
        list.map((block) => element(block, j)),
      ),
    )
    for (let i = 0; i < 16; i++) result[(i * size) / 16 + j] = total[i]
  }
  return result
}

/** Reduces the Vandermonde matrix on the points to (I | P), and gives data · P. */
export function parity(data, points) {
  const rows = [points.map(() => 1)]
  while (rows.length < data.length) rows.push(rows.at(-1).map((power, j) => byteProduct(power, points[j])))
  for (let i = 0; i < rows.length; i++) {
    const inverse = [...Array(256).keys()].find((x) => byteProduct(x, rows[i][i]) === 1)
    const pivot = rows[i].map((value) => byteProduct(inverse, value))
    for (const [r, row] of rows.entries())
      rows[r] =
        r === i
          ? pivot
          : sum(
              row,
              pivot.map((v) => byteProduct(row[i], v)),
            )
  }
  const column = (j) => data.map((shard, i) => shard.map((byte) => byteProduct(rows[i][j], byte))).reduce(sum)
  return points
    .map((_, j) => j)
    .slice(data.length)
    .map(column)
}
