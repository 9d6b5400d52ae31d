import { spawnSync } from 'node:child_process'
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { scratch } from '../support/scratch.js'
import { RELEASED, TODAY } from './released.js'

/** Copies a build's declarations without private members, so that classes of two builds compare by their shape. */
function copyDeclarations(root, to) {
  const names = readdirSync(join(root, 'dist'), { recursive: true }).filter((name) => name.endsWith('.d.ts'))
  for (const name of ['index.d.ts', ...names.map((name) => `dist/${name}`)]) {
    mkdirSync(dirname(join(to, name)), { recursive: true })
    writeFileSync(join(to, name), readFileSync(join(root, name), 'utf8').replace(/^\s*#?private\b.*;$/gm, ''))
  }
}

test.skipIf(!RELEASED)('the released types keep their names, members and signatures', () => {
  const cwd = scratch()
  copyDeclarations(RELEASED, join(cwd, 'old'))
  copyDeclarations(TODAY, join(cwd, 'new'))
  symlinkSync(join(TODAY, 'node_modules'), join(cwd, 'node_modules'))
  const lines = ['type None<T extends never> = T']
  const { exports } = JSON.parse(readFileSync(join(RELEASED, 'package.json'), 'utf8'))
  for (const [i, entry] of Object.values(exports).entries()) {
    if (!entry.types) continue
    lines.push(`import * as old${i} from './old/${entry.default}'`, `import * as new${i} from './new/${entry.default}'`)
    lines.push(`export const values${i}: typeof old${i} = new${i}`)
    for (const [list] of readFileSync(join(RELEASED, entry.types), 'utf8').matchAll(/^export (type )?\{[^}]*\}/gm)) {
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
