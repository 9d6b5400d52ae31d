import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import * as reference from './reference.js'
import { answer, vectors } from './vectors.js'

const LEVELS = ['avx512-gfni', 'avx2-gfni', 'avx512', 'avx2', 'ssse3', 'neon', 'scalar']
const PROGRAM = fileURLToPath(new URL('vectors.js', import.meta.url))

function node(level, ...args) {
  return spawnSync(process.execPath, args, { env: { ...process.env, TALLYSTICK_SIMD: level }, encoding: 'utf8' })
}

test('the committed vectors are those of the reference', () => {
  expect(vectors.cases.length).toBeGreaterThan(20)
  for (const vector of vectors.cases) expect(answer(reference, vector)).toBe(vector.sha256)
})

test('each level that the CPU has gives the vectors, each other one is refused, and the default is the best', () => {
  const available = /one of: (.*)\./.exec(node('none', PROGRAM).stderr)[1].split(', ')
  expect(available).toContain('scalar')
  expect(available).toEqual(LEVELS.filter((level) => available.includes(level)))
  for (const level of LEVELS) {
    const { stdout, stderr } = node(level, PROGRAM)
    if (available.includes(level)) expect({ stdout, stderr }).toEqual({ stdout: `${level}\n`, stderr: '' })
    else expect(stderr).toContain(`TallystickError: TALLYSTICK_SIMD asks for "${level}"`)
  }
  expect(node('', PROGRAM).stdout).toBe(`${available[0]}\n`)
  expect(node(' Scalar\r', PROGRAM).stdout).toBe('scalar\n')
})

test('every entry point reports a level that cannot be used', () => {
  const script = `
    import * as k from 'tallystick/kernels'
    const b = () => new Uint8Array(16)
    const calls = [k.simdLevel, () => new k.ReedSolomon(2, 1), () => k.gfMul(2, b(), b()),
      () => k.gfMulAdd(2, b(), b()), () => k.aggregate(b(), b(), 16), () => k.fingerprint(b(), b(), 16)]
    for (const call of calls) try { call() } catch (error) { console.log(error.code) }`
  expect(node('mmx', '--input-type=module', '-e', script).stdout).toBe('UNSUPPORTED_PLATFORM\n'.repeat(6))
})
