import { cpSync, existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, test } from 'vitest'
import { commandIn, start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'
import { BLOCK, same, spliced } from './support.js'

const random = seeded('robust commands')

function workplace() {
  const cwd = scratch()
  const run = (line, input) => commandIn(cwd)(...line.split(' '), ...(input ? [input] : []))
  const objects = (folder) =>
    readdirSync(join(cwd, 'store/robust', folder)).map((name) => join(cwd, 'store/robust', folder, name))
  return { cwd, run, objects }
}

test('a file is put, edited at any byte, damaged, read, repaired, and reopened with the key alone', async () => {
  const { cwd, run, objects } = workplace()
  let data = random.bytes(200 * BLOCK + 7)
  writeFileSync(join(cwd, 'in'), data)
  expect((await run('robust put in store --json')).json).toMatchObject({ ok: true, size: data.length, version: 1 })
  if (process.platform !== 'win32') expect(statSync(join(cwd, 'vault/robust/key')).mode & 0o777).toBe(0o600)
  expect(await run('robust put in store')).toMatchObject({ code: 1, stderr: expect.stringContaining('--force') })

  const patch = random.bytes(5000)
  for (const [line, offset, remove, bytes] of [
    ['update store 4KiB -', 4096, 5000, patch],
    ['insert store 9 -', 9, 0, patch],
    ['cut store 70001 333', 70_001, 333],
    ['append store -', data.length + 5000 - 333, 0, patch],
  ]) {
    data = spliced(data, offset, remove, bytes)
    expect((await run(`robust ${line} --json`, bytes)).json).toMatchObject({ ok: true, size: data.length })
  }

  rmSync(objects('data')[2])
  const stores = [{ location: join(cwd, 'store'), status: 'missing' }]
  expect(await run('robust audit store --json')).toMatchObject({ code: 3, json: { ok: false, stores } })
  const healed = await run('robust get store -')
  expect([healed.code, same(healed.bytes, data)]).toEqual([0, true])
  expect(healed.stderr).toContain('tallystick robust repair store')
  expect(await run('robust repair store --json')).toMatchObject({ code: 0, json: { ok: true, repairedObjects: 1 } })

  const elsewhere = await run('--vault other robust get store out --key vault/robust/key --offset 1KiB --length 9000')
  expect(elsewhere).toMatchObject({ code: 0, stderr: expect.stringContaining('no saved state') })
  expect(same(readFileSync(join(cwd, 'out')), data.subarray(1024, 10_024))).toBe(true)
})

test('a rollback and a loss exit with 4, and leave no output', async () => {
  const { cwd, run, objects } = workplace()
  await run('robust put - store', random.bytes(40 * BLOCK))
  cpSync(join(cwd, 'store'), join(cwd, 'old'), { recursive: true })
  await run('robust cut store 0 1')
  rmSync(join(cwd, 'store'), { recursive: true })
  expect(await run('robust audit store --json')).toMatchObject({
    code: 3,
    json: { stores: [{ status: 'unreachable' }] },
  })
  cpSync(join(cwd, 'old'), join(cwd, 'store'), { recursive: true })
  expect(await run('robust audit store --json')).toMatchObject({ code: 4, json: { error: { code: 'ROLLED_BACK' } } })

  for (const path of objects('data').slice(0, 2)) rmSync(path)
  expect(await run('robust get store out --state fresh --json')).toMatchObject({
    code: 4,
    json: { error: { code: 'DATA_LOST' } },
  })
  expect(existsSync(join(cwd, 'out'))).toBe(false)
  expect(await run('robust repair store --state fresh --json')).toMatchObject({
    code: 4,
    json: { lost: [{ offset: 0, length: 16 * BLOCK }] },
  })
  expect((await run('robust repair store --state fresh --zero-lost')).code).toBe(0)
})

test('a writer that is killed leaves no lock, and the next one removes what it wrote', async () => {
  const { cwd, run, objects } = workplace()
  await run('robust put - store', Buffer.from('old'))
  const { child, done } = start(['--vault', 'vault', 'robust', 'append', 'store', '-'], { cwd, input: 'open' })
  child.stdin.write(new Uint8Array(17 << 20))
  while (objects('data').length < 3 && child.exitCode === null) await sleep(10)
  child.kill('SIGKILL')
  expect((await done).signal).toBe('SIGKILL')
  expect((await run('robust append store -', Buffer.from(' and new'))).code).toBe(0)
  expect((await run('robust get store -')).stdout).toBe('old and new')
  expect([objects('data').length, objects('claims').length]).toEqual([1, 0])
})

test('a vault’s store is left alone, and a lost key is not replaced', async () => {
  const { cwd, run } = workplace()
  expect((await run('init a b')).code).toBe(0)
  const marker = readFileSync(join(cwd, 'a/marker'))
  expect(await run('robust put - a --force', marker)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('a store of a vault'),
  })
  expect([readFileSync(join(cwd, 'a/marker')), existsSync(join(cwd, 'a/robust'))]).toEqual([marker, false])
  await run('robust put - store', marker)
  expect((await run('robust put - store --force --key lost --json', marker)).json.error.code).toBe('WRONG_KEY')
  expect(existsSync(join(cwd, 'lost'))).toBe(false)
})

test('plan needs no store, and refuses what makes no sense', async () => {
  const { run } = workplace()
  expect((await run('robust plan 1GiB')).stdout).toMatch(/431 blocks, 3\.5%.*VLCG .* 100\.0%.*This scheme .* 2\.1%/s)
  expect(await run('robust plan 1GiB --sigma 2 --json')).toMatchObject({ code: 2, json: { ok: false } })
})
