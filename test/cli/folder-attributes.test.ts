import { execFileSync } from 'node:child_process'
import { chmodSync, mkdirSync, readdirSync, statSync, utimesSync } from 'node:fs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { BIN } from '../support/cli.js'
import { folderSetup, namesOf } from './folder-setup.js'

/** The mode and the time, in milliseconds, of a folder and of each path below it. */
function attributesIn(folder) {
  const describe = (path) => {
    const { mode, mtimeMs } = statSync(`${folder}/${path}`)
    return [path, [(mode & 0o7777).toString(8), Math.floor(mtimeMs)]]
  }
  return Object.fromEntries(['.', ...readdirSync(folder, { recursive: true })].map(describe))
}

async function withTree() {
  const setup = await folderSetup()
  const { write, at } = setup
  onTestFinished(() => void execFileSync('chmod', ['-R', 'u+rwX', at()]))
  write({ 'd/a': 'a', 'd/private/diary': 's', 'd/private.txt': 'p', 'd/sealed/in/x': 'x', 'd/team/plan': 't' })
  write({ 'd/team/large': Buffer.alloc(1 << 20) })
  mkdirSync(at('d/empty'))
  for (const [path, mode, ms] of [
    ['a', 0o400, -86_400_123],
    ['team/plan', 0o666, 1_500_000_000_123],
    ['team/large', 0o664, -1000],
    ['empty', 0o1777, 4_000_000_000_001],
    ['private', 0o700, 0],
    ['sealed/in', 0o500, -315_619_200_000],
    ['sealed', 0o555, 1_400_000_000_007],
    ['team', 0o2775, 1_300_000_000_000],
    ['.', 0o750, 1_200_000_000_000],
  ] as const) {
    utimesSync(at('d', path), 0, String(ms / 1000 + 1e-4))
    chmodSync(at('d', path), mode)
  }
  await setup.run('put', 'd')
  return { ...setup, source: attributesIn(at('d')) }
}

describe.runIf(process.platform === 'linux')('modes and times', () => {
  test('come back whatever the umask, add no names, and are forgotten with their folder', async () => {
    const { at, run, vault, source } = await withTree()
    expect(source.a).toEqual(['400', -86_400_123])
    const get = 'umask 277 && exec "$0" "$1" --vault vault get d out'
    execFileSync('sh', ['-c', get, process.execPath, BIN], { cwd: at() })
    expect(attributesIn(at('out'))).toEqual(source)
    expect(namesOf(await collect(vault.list())).filter((name) => name.endsWith('/'))).toEqual(['d/empty/'])

    chmodSync(at('out/private'), 0o755)
    expect((await run('get', 'd', 'out', '--force')).code).toBe(0)
    expect(attributesIn(at('out'))).toEqual(source)

    await run('rm', '-r', 'd/sealed')
    expect(namesOf(await collect(vault.folders()))).toEqual(['d/', 'd/empty/', 'd/private/', 'd/team/'])
  })

  test('keep a folder closed while it is filled, and are completed when the restore is resumed', async () => {
    const { at, run, runFaulty, source } = await withTree()
    expect((await runFaulty({ diary: 'killed' }, 'get', 'd', 'out')).signal).toBe('SIGKILL')
    expect(attributesIn(at('out'))).toMatchObject({
      private: ['700', expect.anything()],
      team: ['2700', expect.anything()],
    })
    const { code, json } = await run('get', 'd', 'out', '--skip-existing', '--json')
    expect([code, json.existing + json.files.length]).toEqual([0, 6])
    expect(namesOf(json.files)).toContain('d/private/diary')
    expect(attributesIn(at('out'))).toMatchObject(source)
  })

  test('give no file setuid, and leave alone a destination that was there', async () => {
    const { write, at, run } = await folderSetup()
    write({ 'd/tool': 'x', 'shared/other': 'y' })
    chmodSync(at('d/tool'), 0o6755)
    chmodSync(at('d'), 0o700)
    chmodSync(at('shared'), 0o1777)
    await run('put', 'd')
    expect((await run('get', 'd', 'shared', '--force')).stderr).toContain('"d/" was private, but "shared" exists')
    expect(attributesIn(at('shared'))).toMatchObject({
      '.': ['1777', expect.anything()],
      tool: ['755', expect.anything()],
    })
  })
})
