import { execFileSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { Owner, Vector } from '../../dist/protocol/index.js'
import { scratch } from '../support/scratch.js'
import { RELEASED, TODAY } from './released.js'
import { command } from './surface.js'

const POSTGRES = process.env.TALLYSTICK_TEST_POSTGRES

test.skipIf(!RELEASED || !POSTGRES)("the release's PostgreSQL vault opens whole", async () => {
  const admin = new pg.Client(POSTGRES)
  const name = `release_${randomUUID().replaceAll('-', '')}`
  await admin.connect()
  await admin.query(`CREATE DATABASE ${name}`)
  onTestFinished(() => admin.query(`DROP DATABASE ${name} WITH (FORCE)`).finally(() => admin.end()))
  const url = Object.assign(new URL(POSTGRES), { pathname: name })
  const cwd = scratch()
  const file = join(RELEASED, 'README.md')
  for (const line of [
    `init a b c --keep 2 --catalog ${url}`,
    `put ${file} f --public`,
    `put ${file} g`,
    'cut g 0 5',
    `put ${file} gone`,
    'rm gone',
  ])
    expect(command(RELEASED, cwd, line).status, line).toBe(0)
  const text = readFileSync(file, 'utf8')
  expect(command(TODAY, cwd, 'audit --full').status).toBe(0)
  const read = ['get f -', 'get g - --at 1', 'get g -'].map((line) => command(TODAY, cwd, line).stdout)
  expect(read).toEqual([text, text, text.slice(5)])
  expect(JSON.parse(command(TODAY, cwd, 'ls --json').stdout).files.map(({ name }) => name)).toEqual(['f', 'g'])
})

test.skipIf(!RELEASED)("the release's protocol state opens whole", () => {
  const program = `import { disperse } from 'tallystick/protocol'
    const { owner, vectors } = disperse(Buffer.from('the only copy'))
    console.log(JSON.stringify([owner, ...vectors].map((part) => Buffer.from(part.toBytes()).toString('base64'))))`
  const printed = execFileSync(process.execPath, ['--input-type=module', '-e', program], {
    cwd: RELEASED,
    maxBuffer: 1e8,
  })
  const [owner, ...vectors] = JSON.parse(printed).map((text) => Buffer.from(text, 'base64'))
  const bytes = Owner.fromBytes(owner).retrieve(vectors.map((vector) => Vector.fromBytes(vector)))
  expect(Buffer.from(bytes).toString()).toBe('the only copy')
})
