// Every command on a vault of very many files: its time for each file, and its memory.
import { randomBytes } from 'node:crypto'
import { closeSync, mkdirSync, openSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { Vault } from 'tallystick'
import { figure, progress, ratio, type Section } from './harness.js'
import { BIN, cache, discard, run as exec, initVault, inScratch, MiB } from './workbench.js'

const FILE_BYTES = 1024
const FILES_IN_A_FOLDER = 100
/** One file in so many is removed before `gc`, which then has to rewrite every pack. */
const REMOVED_ONE_IN = 1000

/** Runs the command, and writes its peak in KiB. On Linux `maxRSS` is never less than the parent had, so that comes second. */
const PROBE = `const fs = require('node:fs')
process.on('exit', () => {
  const status = fs.existsSync('/proc/self/status') ? fs.readFileSync('/proc/self/status', 'utf8') : ''
  fs.writeFileSync(process.env.PEAK, /VmHWM:\\s*(\\d+)/.exec(status)?.[1] ?? String(process.resourceUsage().maxRSS))
})
require(process.argv[1])`

export interface Cost {
  readonly ms: number
  readonly peakBytes: number
}

interface Measured {
  readonly files: number
  readonly costs: Map<string, Cost>
  readonly catalogBytes: number
}

function pathOf(index: number): string {
  const folder = Math.floor(index / FILES_IN_A_FOLDER)
  const padded = (value: number, digits: number): string => String(value).padStart(digits, '0')
  return `files/part-${padded(Math.floor(folder / 100), 3)}/folder-${padded(folder % 100, 2)}/file-${padded(index, 7)}.dat`
}

/** Fills the folder `files` in `root`. */
export function writeFiles(root: string, files: number): void {
  for (let index = 0; index < files; index++) {
    const path = join(root, pathOf(index))
    if (index % FILES_IN_A_FOLDER === 0) mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, randomBytes(FILE_BYTES))
  }
}

/** Runs the command with its output going to a file. */
export function costOf(root: string, vault: string, args: readonly string[]): Cost {
  const peak = join(root, 'peak')
  const output = openSync(join(root, 'output'), 'w')
  discard()
  const start = performance.now()
  try {
    exec(process.execPath, ['-e', PROBE, BIN, '--vault', vault, ...args], {
      env: { ...process.env, PEAK: peak },
      stdio: ['ignore', output, 'pipe'],
    })
  } finally {
    closeSync(output)
  }
  return { ms: performance.now() - start, peakBytes: 1024 * Number(readFileSync(peak, 'utf8')) }
}

async function removeSome(folder: string, files: number): Promise<void> {
  const vault = await Vault.open(folder)
  const names = Array.from({ length: Math.ceil(files / REMOVED_ONE_IN) }, (_, index) => pathOf(index * REMOVED_ONE_IN))
  await Promise.all(names.map((name) => vault.remove(name))).finally(() => vault.close())
}

function measure(files: number): Promise<Measured> {
  return inScratch(async (root) => {
    const [source, out, recovered] = [join(root, 'files'), join(root, 'out'), join(root, 'recovered')]
    writeFiles(root, files)
    const vault = initVault(root, 4, 2)
    const stores = [0, 1, 2, 3, 4, 5].map((column) => join(root, String(column)))
    const costs = new Map<string, Cost>()
    const step = (label: string, folder: string, ...args: string[]): void => {
      progress(`${files.toLocaleString('en-US')} files: ${label}`)
      costs.set(label, costOf(root, folder, args))
    }
    cache(source)
    step('put', vault, 'put', source)
    const catalogBytes = statSync(join(vault, 'catalog.db')).size
    step('put --skip-existing', vault, 'put', source, '--skip-existing')
    for (const line of ['ls', 'ls --json', 'status', 'audit --quick', 'audit']) step(line, vault, ...line.split(' '))
    cache(...stores)
    step('get', vault, 'get', 'files', out)
    exec('diff', ['-r', source, out])
    discard(source, out)
    // The later steps use the recovered vault, which shows that it is whole.
    step('recover', recovered, 'recover', '--key', join(vault, 'key'), ...stores)
    await removeSome(recovered, files)
    step('gc', recovered, 'gc')
    step('rm -r', recovered, 'rm', '-r', 'files')
    step('gc after rm -r', recovered, 'gc')
    return { files, costs, catalogBytes }
  })
}

export async function manyFiles(counts: readonly number[]): Promise<Section[]> {
  const results: Measured[] = []
  for (const count of counts) results.push(await measure(count))
  const [first, second] = results
  if (!first) return []
  const each = ({ files, costs }: Measured, label: string): number => (1000 * (costs.get(label)?.ms ?? 0)) / files
  const rows = [...first.costs.keys()].map((label) => [
    `\`${label}\``,
    ...results.flatMap((result) => [
      figure(each(result, label)),
      figure((result.costs.get(label)?.peakBytes ?? 0) / MiB),
    ]),
    ...(second ? [ratio(each(second, label) / each(first, label))] : []),
  ])
  const headings = results.map(({ files }) => files.toLocaleString('en-US'))
  return [
    {
      title: 'Very many files of 1 KiB, 4+2',
      note:
        `Whole commands, run once, on folders of ${FILES_IN_A_FOLDER} files. Memory is the most that the process held. Before ` +
        `\`gc\`, one file in ${REMOVED_ONE_IN.toLocaleString('en-US')} is removed, so that it rewrites every pack.`,
      columns: [
        'Command',
        ...headings.flatMap((count) => [`${count}: µs for each file`, 'MiB']),
        ...(second ? ['Time for each file, larger ÷ smaller'] : []),
      ],
      rows,
    },
    {
      title: 'The catalog',
      note: `SQLite, after \`put\`. A name has ${pathOf(0).length} bytes.`,
      columns: ['Files', 'Bytes for each file'],
      rows: results.map(({ files, catalogBytes }, index) => [headings[index] ?? '', figure(catalogBytes / files)]),
    },
  ]
}
