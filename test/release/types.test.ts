import { spawnSync } from 'node:child_process'
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { scratch } from '../support/scratch.js'
import { declarationsOf } from './declarations.js'
import { RELEASED, TODAY } from './released.js'

const recorded = JSON.parse(readFileSync(join(TODAY, 'test/fixtures/release/declarations.json'), 'utf8'))

function writeFiles(files, to) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(to, name)), { recursive: true })
    writeFileSync(join(to, name), text)
  }
}

test.skipIf(!RELEASED)('the recorded declarations are those of the release', () => {
  expect(recorded).toEqual(declarationsOf(RELEASED))
})

test('the released types keep their names, members and signatures', () => {
  const cwd = scratch()
  writeFiles(recorded.files, join(cwd, 'old'))
  writeFiles(declarationsOf(TODAY).files, join(cwd, 'new'))
  symlinkSync(join(TODAY, 'node_modules'), join(cwd, 'node_modules'))
  const lines = ['type None<T extends never> = T']
  for (const [i, entry] of recorded.entries.entries()) {
    const module = entry.replace(/\.d\.ts$/, '.js')
    lines.push(`import * as old${i} from './old/${module}'`, `import * as new${i} from './new/${module}'`)
    lines.push(`export const values${i}: typeof old${i} = new${i}`)
    for (const [list] of recorded.files[entry].matchAll(/^export (type )?\{[^}]*\}/gm)) {
      const types = list.startsWith('export type') ? /(\w+)\s*[,}]/g : /type (?:\w+ as )?(\w+)/g
      for (const [, name] of list.matchAll(types))
        lines.push(`type ${name}${i} = None<Exclude<keyof old${i}.${name}, keyof new${i}.${name}>>`)
    }
  }
  writeFileSync(join(cwd, 'program.mts'), lines.join('\n'))
  const flags = '--noEmit --strict --skipLibCheck --module nodenext --target es2023 --types node program.mts'
  const { status, stdout } = spawnSync(join(TODAY, 'node_modules/.bin/tsc'), flags.split(' '), {
    cwd,
    encoding: 'utf8',
  })
  expect({ status, stdout }).toEqual({ status: 0, stdout: '' })
})
