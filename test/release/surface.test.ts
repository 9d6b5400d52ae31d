import { execFileSync } from 'node:child_process'
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { expect, test } from 'vitest'
import { BIN } from '../support/cli.js'
import { scratch } from '../support/scratch.js'
import { TODAY } from './released.js'
import { exportsOf, flagsOf, repliesOf } from './surface.js'

const recorded = JSON.parse(readFileSync(join(TODAY, 'test/fixtures/release/surface.json'), 'utf8'))

test.each([
  ['exports', exportsOf],
  ['flags', flagsOf],
  ['replies', repliesOf],
])('the released %s are all still there', (kind, factsOf) => {
  const facts = new Set(factsOf(TODAY))
  expect(recorded[kind].length).toBeGreaterThan(0)
  expect(recorded[kind].filter((fact) => !facts.has(fact))).toEqual([])
})

test.each(recorded.examples)('a released $language example of $page runs', ({ language, code }) => {
  const cwd = scratch()
  const bin = join(cwd, 'node_modules/.bin')
  mkdirSync(bin, { recursive: true })
  symlinkSync(TODAY, join(cwd, 'node_modules/tallystick'))
  symlinkSync(BIN, join(bin, 'tallystick'))
  const env = { ...process.env, PATH: bin + delimiter + process.env.PATH, TALLYSTICK_VAULT: join(cwd, 'the-vault') }
  const [program, ...args] =
    language === 'js' ? [process.execPath, '--input-type=module', '-e'] : ['bash', '-euo', 'pipefail', '-c']
  expect(() => execFileSync(program, [...args, code], { cwd, env, stdio: 'pipe' })).not.toThrow()
})
