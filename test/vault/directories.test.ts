import { execFileSync } from 'node:child_process'
import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Vault } from '../../src/index.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { directoryVault, expectBytes, expectSameObjects, failsWith, named, opened } from '../support/vault.js'

const data = seeded('directories').bytes(200_000)

function filesIn(folder) {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile())
  return new Map(
    files.map(({ parentPath, name }) => [
      join(parentPath, name).slice(folder.length),
      readFileSync(join(parentPath, name)),
    ]),
  )
}

async function filled() {
  const setup = await directoryVault()
  await setup.vault.put('f', data)
  return setup
}

describe('markers', () => {
  test('an empty mount point is offline, and gets nothing until the owner says so', async () => {
    const { vault, paths } = await filled()
    const original = filesIn(paths[2])
    rmSync(paths[2], { recursive: true })
    mkdirSync(paths[2])
    expect((await vault.audit()).stores[2]).toMatchObject({
      status: 'unreachable',
      detail: expect.stringContaining('mounted'),
    })
    expect((await vault.repair()).ok).toBe(false)
    expect((await vault.put('g', data)).degraded).toBe(true)
    await vault.remove('g')
    await vault.gc()
    expect(readdirSync(paths[2])).toEqual([])

    expect(await vault.replace(paths[2], paths[2])).toMatchObject({
      ok: true,
      stores: paths.map(() => ({ status: 'ok' })),
      files: [{ name: 'f', faults: [] }],
    })
    const rebuilt = filesIn(paths[2])
    for (const [name, bytes] of original) if (!name.endsWith('marker')) expectBytes(rebuilt.get(name), bytes)
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })

  test('a disk that is unmounted during a write gets nothing on its mount point', async () => {
    const { vault, paths, root } = await filled()
    async function* source() {
      yield data.subarray(0, 100)
      renameSync(paths[3], join(root, 'away'))
      mkdirSync(paths[3])
      yield data
    }
    expect((await vault.put('g', source())).faults).toMatchObject([{ column: 3 }])
    expect(readdirSync(paths[3])).toEqual([])
  })

  test('swapped disks are used as what they are, and neither is overwritten', async () => {
    const { vault, paths, root } = await filled()
    const rotate = () => {
      renameSync(paths[0], join(root, 'spare'))
      for (let column = 0; column < 5; column++) renameSync(paths[column + 1], paths[column])
      renameSync(join(root, 'spare'), paths[5])
    }
    rotate()
    const before = paths.map(filesIn)
    expectBytes(await vault.get('f'), data)
    expect((await vault.audit()).stores[0]).toEqual({ column: 0, location: paths[5], status: 'ok' })
    expect(await vault.repair()).toMatchObject({ ok: true, repaired: [] })
    for (const [index, path] of paths.entries()) expectSameObjects(filesIn(path), before[index])
    await vault.put('g', data)
    rotate()
    expect((await vault.audit({ full: true })).ok).toBe(true)
  })

  test.each([
    ["another vault's disk", (_, other) => other.paths[1], /another vault/],
    ['a second copy of a column', (own) => own.paths[0], /second copy of column 0/],
  ])('%s is never written to', async (_, sourceOf, detail) => {
    const [own, other] = [await filled(), await filled()]
    const { vault, paths, root } = own
    rmSync(paths[1], { recursive: true })
    cpSync(sourceOf(own, other), paths[1], { recursive: true })
    const before = filesIn(paths[1])
    expect((await vault.audit()).stores[1].detail).toMatch(detail)
    await vault.put('g', data)
    await vault.repair()
    await vault.gc()
    await failsWith(vault.replace(1, paths[1]), 'ALREADY_EXISTS')
    await failsWith(
      Vault.create(join(root, 'new'), { stores: [join(root, 'x'), paths[1]] }),
      'ALREADY_EXISTS',
      /in use/,
    )
    expectSameObjects(filesIn(paths[1]), before)
    expectBytes(await vault.get('f'), data)
  })

  test("a rotten marker is repaired, unless the disk may be another vault's", async () => {
    const [{ vault, paths }, other] = [await filled(), await filled()]
    const marker = readFileSync(join(paths[0], 'marker'))
    rmSync(paths[1], { recursive: true })
    cpSync(other.paths[1], paths[1], { recursive: true })
    for (const path of paths.slice(0, 2)) writeFileSync(join(path, 'marker'), Buffer.from(marker).fill(0, 8, 10))
    const foreign = filesIn(paths[1])
    expect((await vault.audit()).stores[0].status).toBe('corrupt')
    expect(named(await vault.repair())).toEqual([1])
    expect(readFileSync(join(paths[0], 'marker'))).toEqual(marker)
    expectSameObjects(filesIn(paths[1]), foreign)
  })

  test.runIf(process.platform !== 'win32')('two names for one folder are refused, and leave no marker', async () => {
    const root = scratch()
    mkdirSync(join(root, 'a'))
    symlinkSync(join(root, 'a'), join(root, 'b'))
    await failsWith(Vault.create(join(root, 'v'), { stores: [join(root, 'a'), join(root, 'b')] }), 'ALREADY_EXISTS')
    expect(readdirSync(join(root, 'a'))).toEqual([])
    await (await Vault.create(join(root, 'v'), { stores: [join(root, 'a'), join(root, 'c')] })).close()
  })
})

test.runIf(process.platform !== 'win32')('a pipe in place of an object stops nothing, and is repaired', async () => {
  const { vault, paths } = await filled()
  const path = paths[0] + [...filesIn(paths[0]).keys()].find((name) => name.includes('segments'))
  rmSync(path)
  execFileSync('mkfifo', [path])
  expectBytes(await vault.get('f'), data)
  expect((await vault.audit()).stores[0].status).toBe('corrupt')
  expect((await vault.repair()).ok).toBe(true)
})

describe("the owner's files", () => {
  async function closedVault() {
    const setup = await filled()
    await setup.vault.close()
    return setup
  }

  test('a vault with its default stores can be moved', async () => {
    const root = scratch()
    const vault = await Vault.create(join(root, 'old'))
    await vault.put('f', data)
    await vault.close()
    cpSync(join(root, 'old'), join(root, 'new'), { recursive: true })
    const { ok, stores } = await (await opened(join(root, 'new'))).audit()
    expect([ok, stores[0].location]).toEqual([true, join(root, 'new', 'stores', '0')])
  })

  test.each([
    ['a BOM and CRLF', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`],
    ['blank lines', (text) => `\n \n${text}\n\n`],
    ['UTF-16LE', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE without a BOM', (text) => Buffer.from(text, 'utf16le').swap16()],
  ])('a key and settings saved with %s work', async (_, save) => {
    const { folder } = await closedVault()
    for (const path of [join(folder, 'key'), join(folder, 'settings.json')])
      writeFileSync(path, save(readFileSync(path, 'utf8')))
    expectBytes(await (await opened(folder)).get('f'), data)
  })

  test('a key typed in from paper works, with a note in any code page', async () => {
    const { folder } = await closedVault()
    const digits = /:(\w{64})/.exec(readFileSync(join(folder, 'key'), 'utf8'))[1].toUpperCase()
    writeFileSync(join(folder, 'key'), `# clé\nTALLYSTICK-KEY-1:\n${digits.replace(/.{8}/g, '$& ')}`, 'latin1')
    expectBytes(await (await opened(folder)).get('f'), data)
  })

  const edit = (from, to) => (path) => writeFileSync(path, readFileSync(path, 'utf8').replace(from, to))
  test.each([
    ['key', 'of another vault', edit(/:[0-9a-f]+/, `:${'ab'.repeat(32)}`), 'WRONG_KEY', /not this vault's/],
    ['key', 'cut short', (path) => truncateSync(path, 120), 'WRONG_KEY', /64 hex digits/],
    ['key', 'missing', rmSync, 'WRONG_KEY', /missing/],
    ['key', 'from the future', edit('key-1', 'key-2'), 'UNSUPPORTED_VERSION', /version 2/],
    ['settings.json', 'broken', edit('"keep"', 'keep'), 'MALFORMED', /not JSON/],
    ['settings.json', 'missing', rmSync, 'NO_VAULT', /recover/],
    ['settings.json', 'from the future', edit('"format": 1', '"format": 3'), 'UNSUPPORTED_VERSION', /version 3/],
    ['settings.json', 'reshaped', edit('"segmentRows": 8', '"segmentRows": 4'), 'CATALOG_DAMAGED', /settings say/],
    ['catalog.db', 'missing', rmSync, 'CATALOG_DAMAGED', /missing.*recover/],
    ['catalog.db', 'emptied', (path) => truncateSync(path, 0), 'CATALOG_DAMAGED', /recover/],
    ['catalog.db', 'cut short', (path) => truncateSync(path, 5000), 'CATALOG_DAMAGED', /recover/],
    ['catalog.db', 'overwritten', (path) => writeFileSync(path, data), 'CATALOG_DAMAGED', /recover/],
  ])('%s %s is a clear error that loses nothing', async (file, _, damage, code, message) => {
    const { folder, root, paths } = await closedVault()
    // A copy, so that the sound key is still there to recover with.
    const copy = join(root, 'copy')
    cpSync(folder, copy, { recursive: true })
    damage(join(copy, file))
    await failsWith(Vault.open(copy), code, message)
    if (code === 'UNSUPPORTED_VERSION') return
    await Vault.recover(copy, { keyFile: join(folder, 'key'), stores: paths })
    expectBytes(await (await opened(copy)).get('f'), data)
  })
})
