export { aggregate, fingerprint } from './extension.js'
export { gfMul, gfMulAdd } from './field.js'
export { type SimdLevel, simdLevel } from './level.js'
export { ReedSolomon, type ReedSolomonOptions } from './reed-solomon.js'
