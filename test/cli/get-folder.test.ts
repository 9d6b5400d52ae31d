import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { folderSetup, namesOf } from './folder-setup.js'

const posix = process.platform !== 'win32'

describe.runIf(posix)('a name that has been both a file and a folder', () => {
  test('comes back as its newer side, at any depth', async () => {
    const { store, run, contents } = await folderSetup()
    await store('d/x', 'd/sub/y/deep', 'd/sub/y/deep/in', 'd/hollow', 'd/filled/', 'd/twice/old', 'd/twice')
    await store('d/x/in', 'd/sub/y', 'd/hollow/', 'd/filled', 'd/twice/new')
    const { code, json, stderr } = await run('get', 'd', 'out', '--json')
    expect([code, json.ok]).toEqual([0, true])
    expect(contents('out')).toEqual({
      filled: 'd/filled',
      hollow: null,
      sub: null,
      'sub/y': 'd/sub/y',
      twice: null,
      'twice/new': 'd/twice/new',
      'twice/old': 'd/twice/old',
      x: null,
      'x/in': 'd/x/in',
    })
    expect(json.superseded).toEqual([
      { name: 'd/filled/', by: 'd/filled' },
      { name: 'd/hollow', by: 'd/hollow/' },
      { name: 'd/sub/y/', by: 'd/sub/y' },
      { name: 'd/twice', by: 'd/twice/' },
      { name: 'd/x', by: 'd/x/' },
    ])
    expect(stderr).toMatch(/The file "d\/x" is left out.*: tallystick get d\/x OUT --at 1\n/)
    expect(stderr).toMatch(/The folder "d\/sub\/y\/" is left out.*: tallystick get d\/sub\/y\/ OUT\n/)
  })

  test('does so when it is the name asked for, and either side can still be had', async () => {
    const { store, run, contents, at } = await folderSetup()
    await store('x', 'x/in')
    expect((await run('get', 'x', 'one', '--json')).json.superseded).toEqual([{ name: 'x', by: 'x/' }])
    expect(contents('one')).toEqual({ in: 'x/in' })
    await run('get', 'x', 'two', '--at', 1)
    expect(readFileSync(at('two'), 'utf8')).toBe('x')
    expect(await run('get', 'x', '-')).toMatchObject({ stdout: 'x', stderr: expect.stringContaining('is newer') })

    await store('x')
    expect((await run('get', 'x', 'three', '--json')).json.superseded).toEqual([{ name: 'x/', by: 'x' }])
    expect(readFileSync(at('three'), 'utf8')).toBe('x')
    await run('get', 'x/', 'four')
    expect(contents('four')).toEqual({ in: 'x/in' })
  })

  test('is not given up for a name that is no path', async () => {
    const { store, run, contents } = await folderSetup()
    await store('d/x', 'd/x/../y')
    const { json } = await run('get', 'd', 'out', '--json')
    expect([contents('out'), namesOf(json.failures), json.superseded]).toEqual([{ x: 'd/x' }, ['d/x/../y'], []])
  })
})

test('a file with the longest possible name comes back', async () => {
  const { store, run } = await folderSetup()
  const name = 'n'.repeat(2048)
  await store(name)
  expect(await run('get', name, '-')).toMatchObject({ code: 0, stdout: name })
})

describe.runIf(process.platform === 'linux')('names that some disks take for one', () => {
  const older = ['d/Docs/a', 'd/Docs/b', 'd/Empty/', 'd/MIXED/in', 'd/Notes', 'd/cafe\u0301', 'd/docs/A', 'd/dot.']
  const newer = ['d/caf\u00e9', 'd/docs/a', 'd/dot', 'd/empty/', 'd/mixed', 'd/notes']

  test.each([[[]], [['--force']]])('are reported there, and never merged, with the flags %j', async (flags) => {
    const { store, runFolding, contents } = await folderSetup()
    await store(...older, ...newer)
    const { code, json, stderr } = await runFolding('out', 'get', 'd', 'out', '--json', ...flags)
    expect([code, json.ok, namesOf(json.failures), json.files.length]).toEqual([1, false, older, 5])
    expect(contents('out')).toEqual({
      'caf\u00e9': 'd/caf\u00e9',
      docs: null,
      'docs/a': 'd/docs/a',
      dot: 'd/dot',
      empty: null,
      mixed: 'd/mixed',
      notes: 'd/notes',
    })
    expect(stderr).toContain('"d/Notes" is not restored: this disk does not tell "Notes" from "notes".')
  })

  test('leave the place to the one that is already there', async () => {
    const { store, write, runFolding, contents } = await folderSetup()
    await store('d/Notes', 'd/notes')
    write({ 'out/Notes': 'outdated' })
    const { json } = await runFolding('out', 'get', 'd', 'out', '--force', '--json')
    expect([contents('out'), namesOf(json.failures)]).toEqual([{ Notes: 'd/Notes' }, ['d/notes']])
  })

  test('all come back on a disk that tells them apart, where a name that is too long fails alone', async () => {
    const { store, run, contents } = await folderSetup()
    const long = `d/${'n'.repeat(300)}`
    await store(...older, ...newer, long)
    const { json } = await run('get', 'd', 'out', '--json')
    expect(namesOf(json.failures)).toEqual([long])
    const files = [...older, ...newer].filter((name) => !name.endsWith('/'))
    expect(Object.values(contents('out')).filter(Boolean).sort()).toEqual(files.sort())
  })
})

test('a file where the restored folder belongs is named', async () => {
  const { store, write, run } = await folderSetup()
  await store('d/a')
  write({ out: 'x' })
  expect((await run('get', 'd', 'out')).stderr).toBe('error: The folder "out" cannot be made: a file has that name.\n')
})
