import { spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { collect } from '../../src/common/async.js'
import { textsIn, writeAll } from '../snapshots/support.js'
import { IS_ROOT } from '../snapshots/trees.js'
import { asNobody, BIN, commandIn, NOBODY } from '../support/cli.js'
import { nodeCommand, ON_WINDOWS } from '../support/platform.js'
import { seeded } from '../support/random.js'
import { directoryVault } from '../support/vault.js'

/** Without these two capabilities, modes bind root as they do anyone. */
const BOUND_BY_MODES = IS_ROOT ? ['setpriv', '--bounding-set=-dac_override,-dac_read_search'] : ['env']
const CAN_BE_BOUND = !ON_WINDOWS && spawnSync(BOUND_BY_MODES[0], [...BOUND_BY_MODES.slice(1), 'true']).status === 0
const CAN_MOUNT = spawnSync('unshare', ['--mount', 'mount', '-t', 'tmpfs', 'none', tmpdir()]).status === 0

async function setup(files) {
  const made = await directoryVault()
  writeAll(made.root, files)
  const names = async () => (await collect(made.vault.list('', { snapshot: 'latest' }))).map(({ name }) => name)
  // A plain object, since comparing the result itself would call its `json` getter.
  const run = async (...args) => {
    const { code, stdout, stderr } = await commandIn(made.root)(...args)
    return { code, stdout, stderr, json: args.includes('--json') && JSON.parse(stdout) }
  }
  return { ...made, names, run, at: (path) => join(made.root, path) }
}

test('backup, snapshots, diff, ls, get, restore, forget and gc work together', async () => {
  const { run, root, at } = await setup({ 'src/a': 'first', 'src/sub/b': 'second' })
  const first = (await run('backup', 'src', '--tag', 'daily', '--json')).json
  expect(first).toMatchObject({
    ok: true,
    snapshot: { paths: ['src'], tags: ['daily'], files: 2, size: 11 },
    skipped: [],
    degraded: false,
    faults: [],
  })
  const id = first.snapshot.id.slice(0, 8)
  writeAll(root, { 'src/a': 'changed', 'src/c': '' })
  expect(await run('backup', 'src')).toMatchObject({
    code: 0,
    stderr: '',
    stdout: expect.stringContaining('1 new, 1 changed, 1 as before'),
  })
  expect((await run('snapshots')).stdout).toMatch(new RegExp(`^\\s*${id} .*2 files.*src.*#daily\n.*3 files.*\n$`))
  expect((await run('diff', id, 'latest')).stdout).toBe('+ src/c\nM src/a\n')
  expect((await run('ls', 'src/s', '--snapshot', id)).stdout).toMatch(/^.* src\/sub\/b\n$/)
  expect((await run('get', 'src/a', '-', '--snapshot', id, '--offset', 1, '--length', 3)).stdout).toBe('irs')
  expect((await run('get', 'src/sub', 'part', '--snapshot', id)).code).toBe(0)
  expect(textsIn(at('part'))).toEqual({ b: 'second' })

  expect((await run('restore', id, 'out', '--include', 'a')).code).toBe(0)
  expect(await run('restore', 'latest', 'out')).toMatchObject({ code: 1, stderr: expect.stringContaining('--force') })
  expect(textsIn(at('out'))).toEqual({ 'src/a': 'first' })
  expect((await run('forget')).code).toBe(2)
  expect((await run('forget', '--keep-last', 1)).stdout).toMatch(/Forgot 1 snapshot, keeping 1\..*gc/)
  expect((await run('gc', '--max-unused', '0%', '--json')).json.packsRewritten).toBeGreaterThan(0)
  expect((await run('restore', 'latest', 'out', '--force')).code).toBe(0)
  expect(textsIn(at('out/src'))).toEqual(textsIn(at('src')))
})

// Windows allows no carriage return in a name.
test.skipIf(ON_WINDOWS)('exclusion files are read however they were saved, in order with --exclude', async () => {
  const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')
  const lists = {
    bom: '\ufeffa\r\n# c\r\nb\r\n',
    little: utf16('é\r\n'),
    big: utf16('d\n').swap16(),
    mac: 'e\rf\r',
    space: 'g\\ \r\n',
    // The name of a folder's icon on macOS ends in a carriage return.
    icon: 'Icon\r\r\n',
  }
  const files = ['a', 'b', 'c', 'é', 'd', 'e', 'f', 'g ', 'Icon', 'Icon\r'].map((name) => [`src/${name}`, ''])
  const { run, names } = await setup({ ...lists, ...Object.fromEntries(files) })
  const flags = Object.keys(lists).flatMap((list) => ['--exclude-file', list])
  expect(await run('backup', 'src', '--exclude', '!a', ...flags, '--exclude', '!b')).toMatchObject({
    code: 0,
    stderr: '',
  })
  expect(await names()).toEqual(['src/Icon', 'src/b', 'src/c'])
  expect(await run('backup', 'src', '--exclude-file', 'absent')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('"absent"'),
  })
})

test.skipIf(!CAN_BE_BOUND)('what cannot be read gives exit code 5 and a snapshot of the rest', async () => {
  const { root, at, names } = await setup({ 'src/closed/file': '', 'src/fixed/file': 'text', 'src/secret': '' })
  const run = (...args) =>
    spawnSync(BOUND_BY_MODES[0], [...BOUND_BY_MODES.slice(1), process.execPath, BIN, '--vault', 'vault', ...args], {
      cwd: root,
      encoding: 'utf8',
    })
  for (const [path, mode] of Object.entries({ closed: 0, secret: 0, 'fixed/file': 0o400, fixed: 0o500 }))
    fs.chmodSync(at(`src/${path}`), mode)
  const [backup, restore] = [run('backup', 'src'), run('restore', 'latest', 'out')]
  for (const path of ['src/closed', 'src/fixed', 'out/src/fixed']) fs.chmodSync(at(path), 0o700)
  expect([backup.status, restore.status]).toEqual([5, 0])
  expect(backup.stderr).toMatch(/closed.*cannot be read.*\n.*secret.*cannot be read/)
  expect(await names()).toEqual(['src/fixed/file'])
  expect(textsIn(at('out'))).toEqual({ 'src/fixed/file': 'text' })
})

test.skipIf(!CAN_MOUNT)('--one-file-system keeps a mount point empty, unless a path in it is named', async () => {
  const { root, names } = await setup({ 'src/file': '', 'src/mount/': '' })
  const namesAfter = (...args) => {
    const script = 'mount -t tmpfs none src/mount && touch src/mount/inner && exec "$@"'
    const backup = [process.execPath, BIN, '--vault', 'vault', 'backup', ...args]
    expect(spawnSync('unshare', ['--mount', 'sh', '-c', script, 'sh', ...backup], { cwd: root }).status).toBe(0)
    return names()
  }
  expect(await namesAfter('src')).toEqual(['src/file', 'src/mount/inner'])
  expect(await namesAfter('src', '--one-file-system')).toEqual(['src/file', 'src/mount/'])
  expect(await namesAfter('src', 'src/mount', '--one-file-system')).toEqual(['src/file', 'src/mount/inner'])
})

test.skipIf(!IS_ROOT)("another user gets root's files as their own, with no setuid bit and no device", async () => {
  const { run, root, at } = await setup({ 'src/program': 'text', 'src/own': 'text' })
  fs.chownSync(at('src/own'), NOBODY, NOBODY)
  for (const name of ['src/program', 'src/own']) fs.chmodSync(at(name), 0o4755)
  expect(spawnSync('mknod', [at('src/device'), 'c', '1', '3']).status).toBe(0)
  await run('backup', 'src')
  expect(spawnSync('chown', ['-R', `${NOBODY}:${NOBODY}`, root]).status).toBe(0)
  const { stdout } = asNobody(root, '--vault', 'vault', 'restore', 'latest', 'out', '--json')
  expect(JSON.parse(stdout)).toMatchObject({ ok: false, failures: [{ path: 'src/device', lost: false }] })
  expect(fs.statSync(at('out/src/program'))).toMatchObject({ uid: NOBODY, mode: 0o100755 })
  expect(fs.statSync(at('out/src/own'))).toMatchObject({ uid: NOBODY, mode: 0o104755 })
})

test("a command's output is stored only if it succeeds, and a missing path stores nothing", async () => {
  const { run, vault } = await setup({ 'src/a': '' })
  expect((await run('backup', 'src', 'absent')).code).toBe(1)
  expect(
    (await run('backup', '--name', 'dump', '--', ...nodeCommand('console.log(1); process.exitCode = 1'))).code,
  ).toBe(1)
  expect((await run('backup', 'src', '--dry-run')).stdout).toContain('would have 1 file')
  expect(await vault.snapshots()).toEqual([])
  expect(
    (
      await run(
        'backup',
        '--name',
        'db/dump',
        '--',
        ...nodeCommand('process.stdin.pipe(process.stdout)'),
        Buffer.from('piped'),
      )
    ).code,
  ).toBe(0)
  expect(Buffer.from(await vault.get('db/dump', { snapshot: 'latest' })).toString()).toBe('piped')
})

test('lost bytes give exit code 4, with the paths', async () => {
  const { run, paths } = await setup({ 'src/lost': seeded('lost').bytes(200_000) })
  await run('backup', 'src')
  // Only the pack of content fills a segment.
  const full = (disk) =>
    fs
      .readdirSync(disk, { recursive: true })
      .map((name) => join(disk, name))
      .filter((path) => fs.statSync(path).size >= 8 * 4096)
  for (const path of paths.slice(0, 3).flatMap(full)) fs.rmSync(path)
  expect(await run('restore', 'latest', 'out')).toMatchObject({
    code: 4,
    stderr: expect.stringContaining('"src/lost"'),
  })
  for (const command of [['audit', '--full'], ['repair']])
    expect(await run(...command)).toMatchObject({
      code: 4,
      stdout: expect.stringMatching(/"src\/lost" in snapshot \w{8}/),
    })
})
