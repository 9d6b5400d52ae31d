import { execFile } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { describe, expect, test } from 'vitest'
import { BIN, start } from '../support/cli.js'
import { seeded } from '../support/random.js'
import { scratch } from '../support/scratch.js'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
]

const textOf = (page) => readFileSync(join(ROOT, page), 'utf8')
const blocksOf = (page, language) =>
  [...textOf(page).matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, 'gms'))].map(([, code]) => code)

/** Runs a program in an empty folder that has the package and its command installed. */
function runAsUser(command, args, files = {}) {
  const cwd = scratch()
  mkdirSync(join(cwd, 'node_modules', '.bin'), { recursive: true })
  symlinkSync(ROOT, join(cwd, 'node_modules', 'tallystick'), 'junction')
  if (command === 'bash') symlinkSync(BIN, join(cwd, 'node_modules', '.bin', 'tallystick'))
  // The README's commands are run in a clone.
  if (command === 'bash') cpSync(join(ROOT, 'docs'), join(cwd, 'docs'), { recursive: true })
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content)
  const PATH = [join(cwd, 'node_modules', '.bin'), process.env.PATH].join(delimiter)
  return promisify(execFile)(command, args, {
    cwd,
    env: { ...process.env, PATH, INIT_CWD: cwd, TALLYSTICK_VAULT: join(cwd, 'the-vault') },
  })
}

describe.each(PAGES)('%s', (page) => {
  test.each(blocksOf(page, 'js').map((code, index) => [index + 1, code]))(
    'JavaScript block %i runs',
    async (_, code) => {
      expect(code).toMatch(/^(?!\s*(?:import\b|\/\/)).*\bassert(?:\.\w+)?\(/m)
      await runAsUser(process.execPath, ['example.mjs'], { 'example.mjs': code })
    },
  )

  const script = process.platform === 'win32' ? '' : blocksOf(page, 'sh').join('')
  test.each(script ? [script] : [])('its shell blocks run in order', async () => {
    await expect(runAsUser('bash', ['-euo', 'pipefail', '-c', script])).resolves.toBeDefined()
  })

  test('its links lead somewhere, and the commands that cannot run here have the flags shown', async () => {
    for (const [, path, anchor] of textOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)) {
      const target = path === '' ? page : join(dirname(page), path)
      expect(existsSync(join(ROOT, target)), target).toBe(true)
      if (anchor === undefined) continue
      const headings = [...textOf(target).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      )
      expect(headings).toContain(anchor)
    }
    for (const [line] of blocksOf(page, 'shell')
      .join('')
      .replaceAll('\\\n', ' ')
      .matchAll(/^tallystick [^#\n]*/gm)) {
      const [command] = /^(?:robust )?[a-z]+/.exec(line.replace(/^tallystick (--vault \S+ )?/, ''))
      const { stdout } = await start([...command.split(' '), '--help']).done
      for (const word of [`Usage: tallystick ${command}`, ...(line.match(/(?<= )--[a-z-]+/g) ?? [])])
        expect(stdout).toContain(word)
    }
  })
})

test.each([
  ['file', 1],
  [join(ROOT, 'docs/benchmarks'), readdirSync(join(ROOT, 'docs/benchmarks')).length],
])('the story of `npm start` names the damaged store by a quick audit, and restores %s', async (path, files) => {
  const args = [join(ROOT, 'node_modules/tsx/dist/cli.mjs'), join(ROOT, 'examples/story.ts'), path]
  const { stdout } = await runAsUser(process.execPath, args, { file: seeded('story').bytes(3_000_000) })
  expect(stdout).toMatch(/Quick audit.*\n +0:ok {2}1:ok {2}2:corrupt {2}3:ok/)
  expect(stdout).toContain(`All ${files} files equal their originals.`)
})
