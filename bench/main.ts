import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { availableParallelism, cpus, totalmem, type } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { simdLevel } from 'tallystick/kernels'
import { progress, type Section, type Suite, versionOf, warningIfOlder } from './harness.js'

const SUITES = new Map<string, () => Promise<Suite>>([
  ['kernels', () => import('./kernels.js')],
  ['protocol', () => import('./protocol.js')],
  ['vault', () => import('./vault.js')],
  ['small-files', () => import('./small-files.js')],
  ['snapshots', () => import('./snapshots.js')],
  ['scale', () => import('./scale.js')],
  ['server', () => import('./server.js')],
  ['links', () => import('./links.js')],
  ['quick-audit', () => import('./quick-audit.js')],
  ['public-audit', () => import('./public-audit.js')],
  ['robust', () => import('./robust.js')],
])

/** What the suites that race restic were written for. Each names the version that it met. */
const RESTIC_VERSION = '0.19'

const USAGE = `Usage: npm run bench -- [SUITE...] [--quick] [--only TEXT]... [--out DIR]
  SUITE        ${[...SUITES.keys()].join(', ')} (default: all)
  --quick      smaller inputs and fewer rounds
  --only TEXT  just the cases whose names contain every word of TEXT
  --out DIR    also write SUITE.md and the charts there`

function refuse(reason: string): never {
  console.error(`${reason}\n${USAGE}`)
  process.exit(2)
}

function parse(): { names: string[]; quick: boolean; only: string[]; out?: string } {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { quick: { type: 'boolean' }, only: { type: 'string', multiple: true }, out: { type: 'string' } },
    })
    return { names: positionals.length > 0 ? positionals : [...SUITES.keys()], quick: false, only: [], ...values }
  } catch (error) {
    return refuse(String(error))
  }
}

function machine(): string {
  const hardware = `${cpus()[0]?.model.trim()}, ${availableParallelism()} cores, ${Math.round(totalmem() / 2 ** 30)} GiB`
  const rust = versionOf('rustc', '--version')?.split(' ')[1] ?? 'absent'
  return `${hardware}; ${type()} ${process.arch}; Node ${process.versions.node}; Rust ${rust}; level ${simdLevel()}.`
}

/** The ticks for which a virtual machine's cores have worked, and those for which they have waited for the host. */
function ticks(): [worked: number, withheld: number] {
  const line = existsSync('/proc/stat') ? readFileSync('/proc/stat', 'latin1') : ''
  const [, user = 0, nice = 0, system = 0, , , , , steal = 0] = line.split(/\s+/, 9).map(Number)
  return [user + nice + system, steal]
}

function withheldSince([workedBefore, withheldBefore]: [number, number]): string {
  const [worked, withheld] = ticks()
  const share = (withheld - withheldBefore) / (worked - workedBefore + withheld - withheldBefore)
  return share >= 0.01 ? ` The host withheld ${Math.round(100 * share)}% of the CPU time that this run asked for.` : ''
}

function markdown({ title, note, columns, rows = [], charts = [] }: Section, withCharts: boolean): string {
  const table = columns && [columns, columns.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`)
  const images = withCharts ? charts.map(({ name }) => `![${title}](${name}.svg)`) : []
  return [`### ${title}`, note, table?.join('\n'), ...images].filter(Boolean).join('\n\n')
}

const { names, quick, only, out } = parse()
const chosen = names.map((name) => ({ name, load: SUITES.get(name) ?? refuse(`There is no suite named ${name}.`) }))
const wants = (name: string): boolean =>
  only.length === 0 || only.some((text) => text.split(' ').every((word) => name.includes(word)))

for (const { name, load } of chosen) {
  progress(`Running ${name}…`)
  const before = ticks()
  const results = await (await load()).run({ quick, wants })
  const restic = /restic \d[\d.]+/.exec(JSON.stringify(results))?.[0]
  const sections = [...results, ...(restic ? warningIfOlder('restic', restic, RESTIC_VERSION) : [])]
  const command = ['npm run bench --', name, ...(quick ? ['--quick'] : []), ...only.map((text) => `--only '${text}'`)]
  const head = [`## ${name}`, `\`${command.join(' ')}\` on ${machine()}${withheldSince(before)}`]
  const report = (withCharts: boolean): string =>
    `${[...head, ...sections.map((section) => markdown(section, withCharts))].join('\n\n')}\n`
  console.log(report(false))
  if (out === undefined) continue
  mkdirSync(out, { recursive: true })
  writeFileSync(join(out, `${name}.md`), report(true))
  for (const chart of sections.flatMap(({ charts }) => charts ?? [])) {
    writeFileSync(join(out, `${chart.name}.svg`), chart.svg)
  }
}
