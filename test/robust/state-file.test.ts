import { readdirSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { StateFile } from '../../src/cli/robust-state.js'
import { newStamp } from '../../src/robust/object-names.js'
import { decodeState, encodeState } from '../../src/robust/owner-state.js'
import { commandIn } from '../support/cli.js'
import { scratch } from '../support/scratch.js'
import { BLOCK } from './support.js'

const stateOf = (version, revealed) =>
  encodeState({ file: new Uint8Array(16), version, change: new Uint8Array(16), revealed })
const savedAt = (path) => decodeState(new StateFile(path).load())

test('a loss that get has found is remembered by later commands, until a repair', async () => {
  const cwd = scratch()
  const run = (line, ...input) => commandIn(cwd)('robust', ...line.split(' '), ...input)
  await run('put - store', new Uint8Array(40 * BLOCK))
  renameSync(join(cwd, 'store/robust/data'), join(cwd, 'hidden'))
  expect((await run('get store out')).code).toBe(4)
  renameSync(join(cwd, 'hidden'), join(cwd, 'store/robust/data'))
  expect((await run('audit store --json')).json).toMatchObject({ ok: true, risk: 1 })
  expect((await run('repair store')).code).toBe(0)
  expect((await run('audit store --json')).json).toMatchObject({ ok: true, risk: 0 })
})

test('commands that save at the same time keep the latest version and all revealed spans', async () => {
  const folder = scratch()
  const stamps = [2, 4, 6, 8].map(newStamp)
  await Promise.all(stamps.map((stamp, i) => new StateFile(join(folder, 'state')).save(stateOf(9 - i, [stamp]))))
  expect(savedAt(join(folder, 'state'))).toMatchObject({ version: 9, revealed: stamps })
  expect(readdirSync(folder)).toEqual(['state'])
})

test('a command drops only the revealed spans that it has seen replaced', async () => {
  const path = join(scratch(), 'state')
  const [first, second] = [2, 4].map(newStamp)
  const [writer, reader] = [new StateFile(path), new StateFile(path)]
  await reader.save(stateOf(1, [first]))
  writer.load()
  await reader.save(stateOf(1, [first, second]))
  await writer.save(stateOf(2, []))
  expect(savedAt(path)).toMatchObject({ version: 2, revealed: [second] })
})

test('the lock of a command that was killed does not stop a save', async () => {
  let now = 0
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => (now += 1000))
  onTestFinished(() => clock.mockRestore())
  const path = join(scratch(), 'state')
  writeFileSync(`${path}.lock`, '')
  await new StateFile(path).save(stateOf(3, []))
  expect(savedAt(path).version).toBe(3)
})
