import { fork } from 'node:child_process'
import { createHash } from 'node:crypto'
import { once } from 'node:events'
import { join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { collect } from '../../src/common/async.js'
import { Vault } from '../../src/index.js'
import { directoryVault, opened } from './vault.js'

const PROCESSES = 4
const ROUNDS = 6
const RECORD_BYTES = 5000

export function startWorker(task, script = new URL('process-worker.js', import.meta.url)) {
  const child = fork(script, [JSON.stringify(task)], {
    execArgv: [],
    silent: true,
  })
  onTestFinished(() => void child.kill('SIGKILL'))
  const messages = []
  let errors = ''
  child.on('message', (message) => messages.push(message))
  child.stderr.on('data', (chunk) => {
    errors += chunk
  })
  const done = once(child, 'close').then(([code]) => {
    expect(code, errors).toBe(0)
    return messages.at(-1)
  })
  return { child, done, ready: Promise.race([once(child, 'message'), done]) }
}

/**
 * Four processes append to one file, overwrite another, put and remove small ones, read, audit and run gc, all at once.
 * No update may be lost, no challenge sent twice, no store blamed, and every read must be of one whole version.
 * `catalog` is `Vault.create`'s.
 */
export async function expectProcessesToShare(catalog?: string) {
  const { vault, root, folder, paths } = await directoryVault({ catalog })
  await vault.put('log', new Uint8Array())
  await vault.put('blob', createHash('sha256').digest())

  const ids = [...Array(PROCESSES).keys()]
  const workers = ids.map((id) => startWorker({ folder, paths, id, rounds: ROUNDS, recordBytes: RECORD_BYTES }))
  await Promise.all(workers.map(({ ready }) => ready))
  for (const { child } of workers) child.send('go')
  const results = await Promise.all(workers.map(({ done }) => done))

  const log = Buffer.from(await vault.get('log'))
  const records = Array.from({ length: log.length / RECORD_BYTES }, (_, index) =>
    log
      .toString('latin1', index * RECORD_BYTES, index * RECORD_BYTES + 20)
      .split(' ', 2)
      .map(Number),
  )
  for (const id of ids) {
    expect(records.filter(([writer]) => writer === id).map(([, round]) => round)).toEqual([...Array(ROUNDS).keys()])
  }
  const turns = records.filter(([writer], index) => writer !== records[index - 1]?.[0])
  expect(turns.length, 'the writers overlapped').toBeGreaterThan(PROCESSES)
  for (const name of ['log', 'blob']) expect(await vault.stat(name)).toMatchObject({ version: 1 + PROCESSES * ROUNDS })

  const challenges = results.flatMap((result) => result.challenges)
  expect(challenges.length).toBeGreaterThanOrEqual(2 * PROCESSES * ROUNDS)
  expect(new Set(challenges).size).toBe(challenges.length)
  expect(results.some(({ freed }) => freed > 0)).toBe(true)
  expect(results.some(({ repacked }) => repacked > 0)).toBe(true)
  expect(await vault.audit({ full: true })).toMatchObject({ ok: true })

  const files = await collect(vault.list())
  const small = files.map(({ name }) => name).filter((name) => /^small\/\d/.test(name))
  expect(small).toEqual(ids.flatMap((id) => [2, 1].map((age) => `small/${id} ${ROUNDS - age}`)))
  const copy = join(root, 'recovered')
  expect(await Vault.recover(copy, { keyFile: vault.keyFile, stores: paths })).toMatchObject({
    conflicts: [],
    unreadable: [],
  })
  expect(await collect((await opened(copy, {})).list())).toEqual(files)
}
