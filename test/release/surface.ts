// What a build offers to programs, as lists of facts. Run with a build's folder, this prints the record of it.
import { execFileSync, spawnSync } from 'node:child_process'
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

export const command = (root, cwd, line) =>
  spawnSync(process.execPath, [join(root, 'dist/cli/bin.cjs'), ...line.split(' ')], {
    cwd,
    encoding: 'utf8',
    env: { ...process.env, TALLYSTICK_VAULT: 'vault' },
  })

export function exportsOf(root) {
  const program = `for (const entry of Object.keys(require('./package.json').exports)) {
    if (entry.endsWith('.json')) continue
    import('tallystick' + entry.slice(1)).then((module) => {
      for (const [name, value] of Object.entries(module)) {
        console.log(entry, name, typeof value)
        if (typeof value !== 'function') continue
        for (const key of Object.getOwnPropertyNames(value.prototype ?? {})) if (key !== 'constructor') console.log(entry, name + '#' + key)
      }
    })
  }`
  return execFileSync(process.execPath, ['-e', program], { cwd: root, encoding: 'utf8' }).trim().split('\n').sort()
}

export function flagsOf(root, path = '') {
  const { stdout } = command(root, root, `${path}--help`)
  const flags = [...stdout.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)/gm)].flatMap(([, short, long]) => [
    short ?? long,
    long,
  ])
  const commands = [...(stdout.split('\nCommands:\n')[1]?.split('\n\n')[0] ?? '').matchAll(/^ {2}(?!help)([a-z]+)/gm)]
  return [...new Set(flags)]
    .map((flag) => path + flag)
    .concat(commands.flatMap(([, name]) => flagsOf(root, `${path}${name} `)))
}

function fieldsOf(value, path) {
  if (value === null) return []
  if (Array.isArray(value)) return [`${path}[]`, ...value.flatMap((item) => fieldsOf(item, `${path}[]`))]
  if (typeof value !== 'object') return [`${path}:${/\.(ok|code)$/.test(path) ? value : typeof value}`]
  return Object.entries(value).flatMap(([key, item]) => fieldsOf(item, `${path}.${key}`))
}

// A step that begins with "!" removes a folder.
const STEPS = `init a b c --parity 1 --keep 2;put data --public;ticket data ticket;verify ticket;put data;update data 1 data
append data data;insert data 1 data;cut data 1 5;zero data 1 5;ls;versions data;get data out;get absent none;cut data 1GiB 1
put a/segments folder;get folder folder;rm --recursive folder;gc;audit;status;watch --once --every 0;!b/segments;audit --full;repair;replace c d
recover --vault second --key vault/key a b d;!a/segments;!b/segments;get data lost;robust put data r;robust audit r;robust get r copy
robust append r data;robust update r 0 data;robust repair r`

export function repliesOf(root) {
  const cwd = mkdtempSync(join(tmpdir(), 'tallystick-test-'))
  try {
    writeFileSync(join(cwd, 'data'), 'some data '.repeat(5000))
    return STEPS.split(/[;\n]/).flatMap((step) => {
      if (step.startsWith('!')) return rmSync(join(cwd, step.slice(1)), { recursive: true }) ?? []
      const { status, stdout, stderr } = command(root, cwd, `${step} --json`)
      if (!stdout) throw new Error(`"${step}" printed nothing: ${stderr}`)
      const replies = stdout
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line))
      return [`${step}: exit ${status}`, ...new Set(replies.flatMap((reply) => fieldsOf(reply, `${step}: `)))]
    })
  } finally {
    rmSync(cwd, { recursive: true })
  }
}

function examplesOf(root) {
  const pages = readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'))
  return ['README.md', ...pages.map((name) => `docs/${name}`)].flatMap((page) => {
    const blocks = [...readFileSync(join(root, page), 'utf8').matchAll(/^```(js|sh)\n(.*?)^```/gms)]
    const of = (wanted) => blocks.filter(([, language]) => language === wanted).map(([, , code]) => code)
    const all = [...of('js').map((code) => ['js', code]), ['sh', of('sh').join('')]]
    return all.filter(([, code]) => code).map(([language, code]) => ({ page, language, code }))
  })
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const root = process.argv[2]
  const record = {
    exports: exportsOf(root),
    flags: flagsOf(root),
    replies: repliesOf(root),
    examples: examplesOf(root),
  }
  console.log(JSON.stringify(record, null, 1))
}
