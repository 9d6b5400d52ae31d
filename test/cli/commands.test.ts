import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { parseDuration, parseSize } from '../../src/cli/arguments.js'
import { formatSize } from '../../src/cli/sizes.js'
import { commandIn, start } from '../support/cli.js'
import { eventually } from '../support/eventually.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { directoryVault, expectBytes, statuses } from '../support/vault.js'

const data = Buffer.from(seeded('cli').bytes(300_000))
const posix = process.platform !== 'win32'

/** A vault that holds "f", and the command, in the folder that holds both. */
async function prepared(options) {
  const setup = await directoryVault(options)
  await setup.vault.put('f', data)
  return { ...setup, run: commandIn(setup.root), at: (...parts) => join(setup.root, ...parts) }
}

const loseData = (path) => rmSync(join(path, 'segments'), { recursive: true })

test('init, put, audit, repair and get, with their exit codes', async () => {
  const root = scratch()
  const run = commandIn(root)
  writeFileSync(join(root, 'file.bin'), data)
  expect(await run('init')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('4+2'),
    stderr: expect.stringContaining('one disk'),
  })
  expect((await run('put', 'file.bin', '--json')).json).toMatchObject({
    ok: true,
    name: 'file.bin',
    size: data.length,
    version: 1,
  })
  loseData(join(root, 'vault', 'stores', '2'))

  const audit = await run('--json', 'audit')
  expect([audit.code, statuses(audit.json)]).toEqual([3, ['ok', 'ok', 'missing', 'ok', 'ok', 'ok']])
  expect(audit.json).toMatchObject({ ok: false, detectionProbability: 1, files: [{ name: 'file.bin', ok: false }] })
  expect(await run('status')).toMatchObject({ code: 3, stdout: expect.stringContaining('Next: tallystick repair') })
  expect(await run('get', 'file.bin', 'out')).toMatchObject({ code: 0, stderr: expect.stringMatching(/2 is missing/) })
  expectBytes(readFileSync(join(root, 'out')), data)
  expect((await run('repair')).code).toBe(0)
  expect((await run('audit', '--full')).code).toBe(0)
})

test('edits, versions and ranges work through pipes, with sizes in units', async () => {
  const { run } = await prepared({ keep: 9 })
  await run('put', '-', 'g', Buffer.from('0123456789'))
  await run('update', 'g', 1, '-', Buffer.from('ab'))
  await run('insert', 'g', 0, '-', Buffer.from('<'))
  await run('append', 'g', '-', Buffer.from('>'))
  await run('cut', 'g', 4, '2B')
  await run('zero', 'g', 6, 1)
  expect((await run('get', 'g', '-')).stdout).toBe('<0ab56\u000089>')
  expect((await run('get', 'g', '-', '--at', 2)).stdout).toBe('0ab3456789')
  expect((await run('versions', 'g', '--json')).json.versions.map(({ size }) => size)).toEqual([10, 10, 11, 12, 10, 10])
  expectBytes((await run('get', 'f', '-', '--offset', '1KiB', '--length', '0.2MB')).bytes, data.subarray(1024, 201_024))
})

test('recover and replace bring back a lost machine and a lost store', async () => {
  const { run, vault, at, paths } = await prepared()
  await vault.close()
  const elsewhere = (...args) => run('--vault', 'new', ...args)
  expect((await elsewhere('recover', '--key', at('vault', 'key'), ...paths.slice(0, 3))).code).toBe(4)
  expect(
    (await elsewhere('recover', '--key', at('vault', 'key'), ...paths.slice(1).reverse(), '--json')).json,
  ).toMatchObject({ files: 1 })
  expect((await elsewhere('replace', 0, 'fresh')).code).toBe(0)
  expect((await elsewhere('audit', '--full', '--json')).json).toMatchObject({ ok: true })
})

describe('failures', () => {
  test('are JSON with --json, and have their exit codes', async () => {
    const { run } = await prepared()
    const cases = [
      [['frobnicate'], 2, 'INVALID_ARGUMENT'],
      [['cut', 'f', '1parsec', '1'], 2, 'INVALID_ARGUMENT'],
      [['get', 'f', '-'], 2, 'INVALID_ARGUMENT'],
      [['put', 'absent'], 1, 'NOT_FOUND'],
      [['put', '-', 'f'], 1, 'ALREADY_EXISTS'],
      [['get', 'absent', 'out'], 1, 'NOT_FOUND'],
      [['get', 'f', 'no/such/folder'], 1, 'IO'],
      [['--vault', 'nowhere', 'ls'], 1, 'NO_VAULT'],
    ]
    for (const [args, exit, code] of cases) {
      const result = await run(...args, '--json')
      expect([args, result.code, result.json]).toMatchObject([args, exit, { ok: false, error: { code } }])
    }
  })

  test('a get that cannot finish leaves no file, and does not touch one that is there', async () => {
    const { run, at, paths, root } = await prepared()
    writeFileSync(at('precious'), 'keep me')
    expect((await run('get', 'f', 'precious')).stderr).toContain('--force')
    for (const path of paths.slice(0, 3)) {
      const last = readdirSync(join(path, 'segments'), { recursive: true }).find((name) => name.endsWith('-2'))
      rmSync(join(path, 'segments', last))
    }
    const before = readdirSync(root)
    expect(await run('get', 'f', 'precious', '--force')).toMatchObject({
      code: 4,
      stderr: expect.stringContaining('261120-299999'),
    })
    expect((await run('repair')).code).toBe(4)
    expect([readdirSync(root), readFileSync(at('precious'), 'utf8')]).toEqual([before, 'keep me'])
  })

  test('a degraded put exits 3, and one with too few stores exits 1', async () => {
    const { run, paths } = await prepared()
    renameSync(paths[0], `${paths[0]}-away`)
    expect(await run('put', '-', 'g', data)).toMatchObject({ code: 3, stderr: expect.stringContaining('degraded') })
    renameSync(paths[1], `${paths[1]}-away`)
    expect((await run('put', '-', 'h', data)).code).toBe(1)
    expect(existsSync(paths[0])).toBe(false)
  })

  test.runIf(posix)('an interrupted put exits 130 and stores nothing', async () => {
    const { folder, vault } = await prepared()
    const { child, done } = start(['--vault', folder, 'put', '-', 'g'], { input: 'open' })
    // More than a pipe holds, so the command is reading by the time that this is through.
    await new Promise((resolve) => child.stdin.write(Buffer.alloc(1 << 20), resolve))
    child.kill('SIGINT')
    expect((await done).code).toBe(130)
    await expect(vault.stat('g')).rejects.toThrow('no file')
  })
})

describe.runIf(posix)('folders', () => {
  test('come back with their names, modes, times and empty folders', async () => {
    const { run, at } = await prepared()
    const names = ['-dash', 'a b', 'esc\u001b[2J', 'sub/文件', 'sub/deep/empty-file']
    mkdirSync(at('tree', 'sub', 'deep'), { recursive: true })
    mkdirSync(at('tree', 'nothing'))
    for (const name of names) writeFileSync(at('tree', name), name.endsWith('empty-file') ? '' : name)
    chmodSync(at('tree', 'a b'), 0o700)
    utimesSync(at('tree', 'a b'), 1e9, 1e9)
    symlinkSync('a b', at('tree', 'link'))

    expect(await run('put', 'tree/')).toMatchObject({ code: 0, stderr: expect.stringContaining('symbolic link') })
    expect((await run('put', 'tree')).stderr).toContain('--force')
    const { stdout } = await run('ls', 'tree/')
    expect([stdout.includes('\u001b'), stdout.includes('tree/esc\\u001b[2J')]).toEqual([false, true])
    expect((await run('get', 'tree', 'copy')).code).toBe(0)
    rmSync(at('tree', 'link'))
    expect(readdirSync(at('copy'), { recursive: true }).sort()).toEqual(
      readdirSync(at('tree'), { recursive: true }).sort(),
    )
    for (const name of names) expect(readFileSync(at('copy', name))).toEqual(readFileSync(at('tree', name)))
    expect(statSync(at('copy', 'a b'))).toMatchObject({ mode: 0o100700, mtimeMs: 1e12 })

    expect((await run('rm', 'tree')).code).toBe(2)
    expect((await run('rm', '-r', 'tree', '--json')).json.removed).toHaveLength(6)
    expect((await run('ls', '--json')).json.files.map(({ name }) => name)).toEqual(['f'])
  })

  test('are never restored outside their folder, by name or through a link', async () => {
    const { run, at, vault } = await prepared()
    for (const name of ['d/../escaped', 'd//absolute', 'd/link/through', 'd/file-link', 'd/fine'])
      await vault.put(name, Buffer.from('x'))
    mkdirSync(at('outside'))
    writeFileSync(at('outside', 'victim'), 'untouched')
    mkdirSync(at('out'))
    symlinkSync(at('outside'), at('out', 'link'))
    symlinkSync(at('outside', 'victim'), at('out', 'file-link'))
    const { code, json } = await run('get', 'd', 'out', '--force', '--json')
    expect([code, json.failures.map(({ name }) => name).sort()]).toEqual([
      1,
      ['d/../escaped', 'd//absolute', 'd/link/through'],
    ])
    expect([readdirSync(at('outside')), readFileSync(at('outside', 'victim'), 'utf8')]).toEqual([
      ['victim'],
      'untouched',
    ])
    expect([existsSync(at('escaped')), readFileSync(at('out', 'fine'), 'utf8')]).toEqual([false, 'x'])
  })

  test('leave out the vault and its stores', async () => {
    const { run, at } = await prepared()
    writeFileSync(at('mine'), 'x')
    expect((await run('put', '.', 'all', '--json')).json.files.map(({ name }) => name)).toEqual(['all/mine'])
  })
})

describe('watch', () => {
  test('audits what is due once, and says by its exit code what it found', async () => {
    const { run, paths } = await prepared()
    loseData(paths[1])
    expect((await run('watch', '--once')).code).toBe(3)
    expect((await run('watch', '--once')).stdout).not.toContain('file')
    expect((await run('watch', '--once', '--every', '0', '--repair')).code).toBe(0)
    expect((await run('status', '--json')).json.stores[1]).toMatchObject({ status: 'ok', audits: 2, failedAudits: 2 })
  })

  test.runIf(posix)('repairs damage as it comes, serves metrics, and stops on SIGTERM', async () => {
    const { folder, paths, vault } = await prepared()
    const watcher = start(['--vault', folder, '--json', 'watch', '--every', '100ms', '--repair', '--metrics-port', 0])
    const events = () =>
      watcher
        .stdout()
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line))
    await eventually(() => expect(events()[1]).toMatchObject({ event: 'audit', ok: true }))
    renameSync(join(paths[4], 'segments'), join(paths[4], 'elsewhere'))
    await eventually(() => expect(events()).toContainEqual(expect.objectContaining({ event: 'repair', ok: true })))
    const metrics = await (await fetch(events()[0].metrics)).text()
    expect(metrics).toContain(`tallystick_watch_store_failures_total{store="${paths[4]}",status="missing"} 1`)
    expect(metrics).toContain('tallystick_watch_file_repairs_total{result="ok"} 1')
    watcher.child.kill('SIGTERM')
    expect((await watcher.done).code).toBe(0)
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })
})

test('sizes and times are read exactly, or refused', () => {
  const sizes = {
    0: 0,
    4096: 4096,
    '4k': 4096,
    '4 MiB': 4 << 20,
    '4MB': 4e6,
    '1.5GiB': 1.5 * 2 ** 30,
    '0.1kB': 100,
    '5TiB': 5 * 2 ** 40,
  }
  for (const [text, bytes] of Object.entries(sizes)) expect([text, parseSize(text)]).toEqual([text, bytes])
  for (const text of ['', '-1', '1.000', '1,024', '0.1KiB', '1e3', '0x10', '9PiB'])
    expect(() => parseSize(text), text).toThrow()
  expect([0, 1023, 1536, 4 << 20].map(formatSize)).toEqual(['0B', '1023B', '1.5KiB', '4MiB'])
  expect(['250ms', '30', '1.5h', '1d'].map(parseDuration)).toEqual([250, 30_000, 5_400_000, 86_400_000])
  expect(() => parseDuration('soon')).toThrow()
})
