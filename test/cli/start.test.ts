import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { plainListing } from '../../src/cli/command-name.js'
import { BIN, start } from '../support/cli.js'
import { scratch } from '../support/scratch.js'

test('only a listing that needs no parser goes without one', () => {
  expect(plainListing(['ls'])).toEqual({ json: false })
  expect(plainListing(['--vault', 'ls', 'ls', 'a/', '--json'])).toEqual({ vault: 'ls', prefix: 'a/', json: true })
  const others = ['', 'put ls', 'ls a b', 'ls --help', 'ls -- -a', 'ls --vault', '--vault --json ls', 'ls --vault=a']
  for (const line of [...others, '--vault a --vault b ls', 'ls --snapshot latest', '--timeout 5 ls', 'ls -- --json'])
    expect(plainListing(line.split(' ')), line).toBeUndefined()
})

test('the command starts although its saved bytecode is damaged', async () => {
  const root = scratch()
  cpSync(dirname(BIN), join(root, 'dist/cli'), { recursive: true })
  const checkout = join(BIN, '../../..')
  symlinkSync(join(checkout, 'node_modules'), join(root, 'node_modules'), 'junction')
  for (const name of readdirSync(checkout).filter((each) => /\.node$|^package\.json$/.test(each)))
    cpSync(join(checkout, name), join(root, name))
  const saved = readdirSync(join(root, 'dist/cli')).filter((name) => name.endsWith('.bytecode'))
  expect(saved).toHaveLength(2)
  for (const path of saved.map((name) => join(root, 'dist/cli', name)))
    writeFileSync(path, readFileSync(path).fill(0, 4096, 65_536))
  const { code, stdout } = await start(['--version'], { program: [process.execPath, join(root, 'dist/cli/bin.cjs')] })
    .done
  expect([code, stdout]).toEqual([0, expect.stringMatching(/^\d+\.\d+/)])
})
