import { mkdirSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { folderSetup, namesOf } from './folder-setup.js'

const large = Buffer.alloc(600_000, 1)

describe.runIf(process.platform !== 'win32')('a folder is stored', () => {
  test('without what vanishes, cannot be read or turns into something else', async () => {
    const { write, runFaulty, run, vault } = await folderSetup()
    const files = {
      hidden: 'denied at lstat',
      locked: 'denied at open',
      early: 'gone at lstat',
      late: 'gone at open',
      piped: 'pipe at open',
      moved: 'folder at open',
      linked: 'link at open',
      remote: 'stale',
      scratched: 'bad sector',
    }
    const folders = { closed: 'denied at readdir', removed: 'gone at readdir' }
    for (const name of Object.keys(files)) write({ [`d/${name}`]: large })
    write({ 'd/a': 'a', 'd/closed/in': 'x', 'd/removed/in': 'x', 'd/z/z': 'z' })
    await vault.put('d/scratched', Buffer.from('earlier'))

    const { code, json, stderr } = await runFaulty({ ...files, ...folders }, 'put', 'd', '--force', '--json')
    expect([code, json.ok, namesOf(json.files)]).toEqual([1, false, ['d/a', 'd/z/z']])
    const failed = [...Object.keys(files), 'closed/', 'removed/'].map((name) => `d/${name}`)
    expect(namesOf(json.failures)).toEqual(failed.sort())
    for (const name of Object.keys({ ...files, ...folders })) expect(stderr).toContain(`"d/${name}"`)
    expect(namesOf((await run('ls', '--json')).json.files)).toEqual(['d/a', 'd/scratched', 'd/z/z'])
    expect(Buffer.from(await vault.get('d/scratched')).toString()).toBe('earlier')
  })

  test('with exit 1 when only a subfolder cannot be read, and not at all when the folder itself cannot', async () => {
    const { write, runFaulty } = await folderSetup()
    write({ 'd/a': 'a', 'd/closed/in': 'x' })
    const faults = { closed: 'denied at readdir' }
    expect(await runFaulty(faults, 'put', 'd')).toMatchObject({
      code: 1,
      stdout: 'Stored 1 file under "d/": 1B.\n1 folder could NOT be stored.\n',
    })
    expect((await runFaulty(faults, 'put', 'd/closed', '--json')).json).toMatchObject({ error: { code: 'IO' } })
  })

  test.runIf(process.platform === 'linux')('without names that are not UTF-8 or are too long', async () => {
    const { write, run, at } = await folderSetup()
    const long = `d/${`${'n'.repeat(250)}/`.repeat(9)}f`
    const latin1 = (name) => Buffer.concat([Buffer.from(at('d/')), Buffer.from(name, 'latin1')])
    write({ 'd/a': 'a', 'd/men\ufffd': 'a real name', [long]: 'x' })
    writeFileSync(latin1('menü'), 'x')
    mkdirSync(latin1('café'))
    symlinkSync('a', latin1('lïnk'))
    const { code, json, stderr } = await run('put', 'd', '--json')
    expect([code, namesOf(json.files)]).toEqual([1, ['d/a', 'd/men\ufffd']])
    expect(namesOf(json.failures)).toEqual(['d/caf\\xe9/', 'd/men\\xfc', long])
    expect(json.skipped).toEqual([{ path: 'd/l\\xefnk', reason: 'it is a symbolic link' }])
    expect(stderr).toContain('"d/men\\xfc" cannot be stored: its name is not UTF-8')
    expect(stderr).toContain(`"${long}" cannot be stored. A name may have at most 2048 bytes`)
  })
})

describe('a source that changes while it is read', () => {
  test('shows in the JSON of put and of the edits', async () => {
    const { write, runFaulty, run } = await folderSetup()
    write({ db: large })
    for (const args of [['put'], ['append', 'db'], ['update', 'db', 0], ['insert', 'db', 0]]) {
      expect(await runFaulty({ db: 'grows' }, ...args, 'db', '--json')).toMatchObject({
        code: 0,
        json: { changed: true },
        stderr: 'warning: "db" changed while it was read.\n',
      })
    }
    const { json, stderr } = await run('append', 'db', 'db', '--json')
    expect([json.ok, json.changed, stderr]).toEqual([true, undefined, ''])
  })

  test.runIf(process.platform !== 'win32')('is marked in a folder, even if its size and time are kept', async () => {
    const { write, runFaulty, at } = await folderSetup()
    write({ 'd/db': large, 'd/still': large })
    utimesSync(at('d/db'), 1e9, 1e9)
    const { json } = await runFaulty({ db: 'rewritten with its old time' }, 'put', 'd', '--json')
    expect([json.changed, namesOf(json.files.filter((file) => file.changed))]).toEqual([true, ['d/db']])
  })
})

test('empty input gets a warning when it replaces bytes, and only then', async () => {
  const { write, run, store } = await folderSetup()
  await store('dump', 'd/log')
  const putNothing = () => run('put', '-', 'dump', '--force', '--json', Buffer.alloc(0))
  expect(await putNothing()).toMatchObject({
    code: 0,
    json: { emptied: true },
    stderr: 'warning: "dump" had 4B, and the input that replaced it was empty.\n',
  })
  const again = await putNothing()
  expect([again.json.emptied, again.stderr]).toEqual([undefined, ''])
  write({ 'd/log': '', 'd/new': '' })
  const { json, stderr } = await run('put', 'd', '--force', '--json')
  expect(namesOf(json.files.filter((file) => file.emptied))).toEqual(['d/log'])
  expect(stderr).toContain('"d/log" had 5B')
})
