import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { cyclesIn, importsUnder, upwardIn } from './imports.js'

/** Lowest first. A file imports from its own layer and those before it. */
const LAYERS = [
  'common/',
  'kernels/',
  'protocol/',
  'public-audit/',
  'stores/',
  'tickets/',
  'server/',
  'robust/',
  'catalog/',
  'vault/format/',
  'vault/records/',
  'vault/columns/',
  'vault/manifests/',
  'vault/rows/',
  'vault/write/',
  'vault/packs/',
  'vault/files/',
  'vault/copy/',
  'vault/audit/',
  'vault/deposit/',
  'vault/repair/',
  'vault/gc/',
  'vault/folder/',
  'vault/recover/',
  'vault/shelf/',
  'snapshots/',
  'vault/',
  'index.ts',
  'cli/',
]

const imports = importsUnder(fileURLToPath(new URL('../../src', import.meta.url)))

test('no imports form a cycle', () => {
  expect(imports.get('vault/vault.ts')).toContain('vault/folder/open.ts')
  expect(cyclesIn(imports)).toEqual([])
})

test('no import runs upward', () => {
  expect(upwardIn(imports, LAYERS)).toEqual([])
})

test('a cycle, an upward import and a file outside the layers would each be noticed', () => {
  const adding = (file, target) => new Map([...imports, [file, [...(imports.get(file) ?? []), target]]])
  expect(cyclesIn(adding('common/text.ts', 'common/check.ts')).flat()).toContain('common/text.ts')
  expect(upwardIn(adding('server/routes.ts', 'vault/format/keys.ts'), LAYERS)).toEqual([
    'server/routes.ts imports vault/format/keys.ts',
  ])
  expect(upwardIn(adding('misc.ts', 'common/check.ts'), LAYERS)).toEqual(['misc.ts is in no layer'])
})

test('the command reaches a vault only through the public library', () => {
  const isInner = (target) => /^(vault|catalog|tickets|snapshots)\//.test(target) && target !== 'vault/vault.ts'
  const innerIn = (graph) =>
    [...graph].flatMap(([file, targets]) =>
      file.startsWith('cli/') ? targets.filter(isInner).map((target) => `${file} imports ${target}`) : [],
    )
  expect(innerIn(imports)).toEqual([])
  expect(innerIn(new Map([['cli/a.ts', ['vault/watch.ts']]]))).toEqual(['cli/a.ts imports vault/watch.ts'])
})
