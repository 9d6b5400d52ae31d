import { checkBytes, checkInteger } from '../common/check.js'
import { addon } from './addon.js'
import { native } from './level.js'

function scale(c: number, input: Uint8Array, output: Uint8Array, add: boolean): void {
  checkInteger('c', c, 0, 255)
  checkBytes('output', output, checkBytes('input', input).length)
  native(() => addon.gfScale(c, input, output, add))
}

/** Sets each byte of `output` to `c` times the same byte of `input`, in GF(2^8). The two must not overlap. */
export function gfMul(c: number, input: Uint8Array, output: Uint8Array): void {
  scale(c, input, output, false)
}

/** Adds (XORs) `c` times each byte of `input` to the same byte of `output`. The two must not overlap. */
export function gfMulAdd(c: number, input: Uint8Array, output: Uint8Array): void {
  scale(c, input, output, true)
}
