import { mkdirSync, readdirSync, readFileSync, utimesSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { jsonPieces } from '../../src/cli/long-json.js'
import { walk } from '../../src/cli/walk.js'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { commandIn } from '../support/cli.js'
import { scratch } from '../support/scratch.js'
import { folderSetup, namesOf } from './folder-setup.js'

describe('--skip-existing', () => {
  test('stores only what is new, and replaces a changed file only with --force', async () => {
    const { write, run, at } = await folderSetup()
    write({ 'd/same': 's', 'd/longer': 'l', 'd/touched': 't', 'd/sub/same': 's' })
    mkdirSync(at('d/empty'))
    utimesSync(at('d/longer'), 1e9, 1e9)
    await run('put', 'd')
    write({ 'd/longer': 'll', 'd/a': 'new' })
    for (const path of ['d/longer', 'd/touched']) utimesSync(at(path), 1e9, 1e9)

    expect((await run('put', 'd', '--json')).json.error.code).toBe('ALREADY_EXISTS')
    const { code, json } = await run('put', 'd', '--skip-existing', '--json')
    expect([code, json.existing, namesOf(json.files)]).toEqual([1, 3, ['d/a']])
    expect(namesOf(json.failures)).toEqual(['d/longer', 'd/touched'])
    expect(await run('put', 'd', '--skip-existing', '--force')).toMatchObject({
      code: 0,
      stdout: 'Stored 2 files under "d/": 3B.\nLeft out 4 files that the vault already has.\n',
    })
    expect((await run('put', 'd/a', 'd/', '--skip-existing', '--json')).json).toMatchObject({ version: 1, existing: 1 })
  })

  test('restores only what is absent', async () => {
    const { write, run, store, contents } = await folderSetup()
    await store('d/a', 'd/b')
    write({ 'out/a': 'mine' })
    expect((await run('get', 'd', 'out', '--skip-existing', '--json')).json).toMatchObject({ ok: true, existing: 1 })
    expect((await run('get', 'd/a', 'out', '--skip-existing')).code).toBe(0)
    expect(contents('out')).toEqual({ a: 'mine', b: 'd/b' })
  })
})

test('a folder is walked in the order in which a vault lists it', async () => {
  const { write, at, store, vault } = await folderSetup()
  const names = ['a/x', 'a.b/x', 'a.b.c', 'a-', 'a0', 'B', '\uff5e', '\u{1f600}/x'].map((name) => `d/${name}`)
  write(Object.fromEntries(names.map((name) => [name, ''])))
  await store(...names)
  const walked = [...walk(at('d'), 'd/', [])].flatMap((found) => (found.kind === 'file' ? found.name : []))
  expect(walked).toEqual((await collect(vault.list())).map(({ name }) => name))
})

test('more files than a pack takes fill whole packs, and every long report lists them all', async () => {
  const root = scratch()
  const run = commandIn(root)
  const vault = await Vault.create(join(root, 'vault'), {
    stores: ['0', '1'].map((store) => join(root, store)),
    parity: 1,
  })
  await vault.close()
  const names = Array.from({ length: 4200 }, (_, index) => `d/${index % 7}/\u202e${index}`)
  for (const name of names) {
    mkdirSync(dirname(join(root, name)), { recursive: true })
    writeFileSync(join(root, name), name)
  }
  writeFileSync(join(root, 'd/3/large'), Buffer.alloc(1 << 20))
  const all = [...names, 'd/3/large'].sort()

  expect(namesOf((await run('put', 'd', '--json')).json.files)).toEqual(all)
  // The marker, and a segment and a manifest for each of two packs and the large file.
  const objects = readdirSync(join(root, '0'), { recursive: true, withFileTypes: true }).filter((each) => each.isFile())
  expect(objects.length).toBe(7)
  const listed = await run('ls', '--json')
  expect([namesOf(listed.json.files), listed.stdout.includes('\u202e')]).toEqual([all, false])
  expect((await run('ls')).stdout.split('\n').length).toBe(all.length + 1)
  expect(namesOf((await run('get', 'd', 'out', '--json')).json.files)).toEqual(all)
  expect(names.filter((name) => readFileSync(join(root, 'out', name.slice(2)), 'utf8') !== name)).toEqual([])
  expect((await run('rm', '-r', 'd', '--json')).json.removed).toEqual(all)
})

test('JSON in pieces is the JSON of the whole', () => {
  const value = {
    absent: undefined,
    ok: true,
    none: [],
    files: Array.from({ length: 1025 }, (_, id) => ({ id })),
    end: null,
  }
  expect([...jsonPieces(value)].join('')).toBe(`${JSON.stringify(value)}\n`)
})

test.runIf(process.platform === 'linux')('names that only the disk knows to be one are never merged', async () => {
  const { store, runFolding, contents } = await folderSetup()
  await store('d/a+', 'd/a_', 'd/b+/x', 'd/b_/y')
  const { code, json } = await runFolding('out', 'get', 'd', 'out', '--force', '--json')
  expect([code, namesOf(json.failures)]).toEqual([1, ['d/a_', 'd/b_/y']])
  expect(contents('out')).toEqual({ 'a+': 'd/a+', 'b+': null, 'b+/x': 'd/b+/x' })
})

test('a vault of format 1 takes a folder, resumes it, gives it back and removes it', async () => {
  const { write, run, contents, at, vault } = await folderSetup({ format: 1 })
  write({ 'd/a': 'a', 'd/sub/b': 'b' })
  mkdirSync(at('d/empty'))
  expect((await run('put', 'd')).code).toBe(0)
  expect((await run('put', 'd', '--skip-existing', '--json')).json).toMatchObject({ ok: true, existing: 3 })
  await run('get', 'd', 'out')
  expect(contents('out')).toEqual(contents('d'))
  expect((await run('rm', '-r', 'd')).code).toBe(0)
  expect(await vault.status()).toMatchObject({ format: 1, files: 0 })
})
