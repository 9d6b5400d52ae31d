import { createReadStream, createWriteStream, renameSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { monitorEventLoopDelay } from 'node:perf_hooks'
import { finished, pipeline } from 'node:stream/promises'
import { createGzip } from 'node:zlib'
import { Vault } from 'tallystick'
import { barChart } from './chart.js'
import {
  alternate,
  figure,
  median,
  notice,
  ratio,
  type Section,
  type Settings,
  type Timed,
  takeTurns,
  time,
  versionOf,
} from './harness.js'
import {
  BIN,
  cache,
  discard,
  run as exec,
  GiB,
  initVault,
  inScratch,
  MiB,
  objectSizes,
  sum,
  tallystick,
  writeNoise,
} from './workbench.js'

/** Work that is shorter than this is repeated within its turn. */
const TURN_MS = 300
const STARTS = 10

/** One file, and a 10+4 vault and a restic repository that hold it. */
interface Stage {
  readonly root: string
  readonly file: string
  readonly label: string
  readonly rounds: number
  readonly vault: string
  readonly stores: string
  readonly restic: ((repository: string, ...args: string[]) => string) | undefined
}

/** A contestant, and the file or folder that is put in the cache before each of its turns. */
interface Entry extends Timed {
  readonly reads: string
}

/** Milliseconds for each contestant, the first of which is ours, as a table of ratios. */
async function contest(
  title: string,
  note: string,
  rounds: number,
  entries: readonly (Entry | undefined)[],
  chart: string,
): Promise<Section> {
  const contestants = entries
    .filter((entry) => entry !== undefined)
    .map((entry) => ({
      name: entry.name,
      measure(turnMs: number): Promise<number> {
        cache(entry.reads)
        return time(entry, turnMs)
      },
    }))
  const turns = await takeTurns(contestants, { rounds, turnMs: TURN_MS })
  const [times, fastest] = [turns.map(median), turns.map((each) => Math.min(...each))]
  const cells = (all: readonly number[], index: number): string[] => {
    const [ours = 0, own = 0] = [all[0], all[index]]
    return [figure(own), (ours / own).toPrecision(3)]
  }
  const labels = contestants.map(({ name }) => name)
  return {
    title,
    note: `${note} Each had ${rounds} turns.`,
    columns: ['Contestant', 'Median, ms', `"${labels[0]}" ÷ this`, 'Fastest, ms', `"${labels[0]}" ÷ this`],
    rows: labels.map((label, index) => [label, ...cells(times, index), ...cells(fastest, index)]),
    charts: [barChart({ name: chart, title, unit: 'ms', labels, series: [{ name: 'median', values: times }] })],
  }
}

function putSection({ root, file, label, rounds, stores, restic }: Stage): Promise<Section> {
  const [asMany, target] = [join(root, 'as-many'), join(root, 'target')]
  writeNoise(asMany, sum(objectSizes(stores)))
  discard()
  const after = (): void => discard(target)
  const contestants = [
    {
      name: 'put',
      reads: file,
      before: () => initVault(target, 10, 4),
      run: () => tallystick(join(target, 'vault'), 'put', file),
      after,
    },
    {
      name: 'cp and sync',
      reads: asMany,
      run: () => exec('sh', ['-c', 'cp "$0" "$1" && sync "$1"', asMany, target]),
      after,
    },
    restic && {
      name: 'restic backup',
      reads: file,
      before: () => restic(target, 'init'),
      run: () => restic(target, 'backup', file),
      after,
    },
  ]
  const note =
    'Whole commands, on one disk, from a cached file. `cp` copies as many bytes as the 14 stores get; restic stores one copy.'
  return contest(`Durable put of ${label}, 10+4`, note, rounds, contestants, 'put').finally(() => discard(asMany))
}

function getSection({ root, file, label, rounds, vault, stores, restic }: Stage): Promise<Section> {
  const out = join(root, 'out')
  const get = (): string => tallystick(vault, 'get', 'file', out)
  const check = (path: string) => (): void => {
    exec('cmp', [file, path])
    discard(out)
  }
  const move = (from: string, to: string): void => {
    for (const column of [0, 1, 2, 3]) renameSync(join(stores, column + from), join(stores, column + to))
  }
  const contestants = [
    { name: 'get', reads: stores, run: get, after: check(out) },
    {
      name: 'get, 4 data stores lost',
      reads: stores,
      before: () => move('', '-lost'),
      run: get,
      after: (): void => {
        move('-lost', '')
        check(out)()
      },
    },
    { name: 'cp', reads: file, run: () => exec('cp', [file, out]), after: check(out) },
    restic && {
      name: 'restic restore',
      reads: join(root, 'restic'),
      run: () => restic(join(root, 'restic'), 'restore', 'latest', '--target', out),
      after: check(join(out, file)),
    },
  ]
  return contest(
    `Get of ${label}, 10+4`,
    'Whole commands, from cached files, with no sync. Every output is compared.',
    rounds,
    contestants,
    'get',
  )
}

async function auditSection({ root, label, rounds, vault: folder, stores, restic }: Stage): Promise<Section> {
  const vault = await Vault.open(folder)
  const audit = (full: boolean) => async (): Promise<void> => {
    if (!(await vault.audit({ full })).ok) throw new Error('The audit failed.')
  }
  const contestants = [
    { name: 'audit', reads: stores, run: audit(false) },
    { name: 'full audit', reads: stores, run: audit(true) },
    restic && {
      name: 'restic check --read-data',
      reads: join(root, 'restic'),
      run: () => restic(join(root, 'restic'), 'check', '--read-data'),
    },
  ]
  const note =
    'Ours in process, on cached folders. A spot check reads about 500 blocks of each store; the others read everything.'
  return contest(`Audit of ${label}, 10+4`, note, rounds + 2, contestants, 'audit').finally(() => vault.close())
}

/** Keeps every core and the disk busy through Node's own streams, to show what this machine does to any event loop. */
async function gzipCopies(file: string, folder: string): Promise<void> {
  const copy = (index: number): Promise<void> =>
    pipeline(
      createReadStream(file, { highWaterMark: MiB }),
      createGzip({ level: 0, chunkSize: MiB }),
      createWriteStream(join(folder, `${index}.gz`)),
    )
  await Promise.all(Array.from({ length: Math.min(4, availableParallelism()) }, (_, index) => copy(index)))
}

async function delaySection({ root, file, label, vault: folder, stores }: Stage): Promise<Section> {
  const vault = await Vault.open(folder)
  const work: [string, () => Promise<unknown>][] = [
    ['put', () => vault.put('file', createReadStream(file, { highWaterMark: MiB }), { overwrite: true })],
    ['stream', () => finished(vault.stream('file').resume())],
    ['get', () => vault.get('file')],
    ['backup', () => vault.backup([file])],
    ['restore', () => vault.restore('latest', join(root, 'out'))],
    ['audit, 50 rounds', () => vault.audit({ rounds: 50 })],
    ['repair of one whole store', () => vault.repair()],
    ['Node alone: the file through gzip, once for each core', () => gzipCopies(file, join(root, 'out'))],
  ]
  const rows: string[][] = []
  for (const [name, call] of work) {
    if (name.startsWith('repair')) discard(join(stores, '0', 'segments'))
    const delay = monitorEventLoopDelay({ resolution: 1 })
    delay.enable()
    await call()
    delay.disable()
    rows.push([name, ...[delay.percentile(99), delay.max].map((ns) => figure(ns / 1e6))])
  }
  await vault.close()
  const note = 'The time between ticks of a 1 ms timer.'
  return {
    title: `Event loop during work on ${label}`,
    note,
    columns: ['Work', '99th percentile, ms', 'Longest, ms'],
    rows,
  }
}

async function startSection({ vault }: Stage): Promise<Section> {
  // A shell starts them, since what Node spends on starting a child would be added to both sides.
  const node = (name: string, ...args: string[]) => ({
    name,
    run: () => exec('sh', ['-c', `for i in $(seq ${STARTS}); do "$@" || exit; done`, 'sh', process.execPath, ...args]),
  })
  const contestants = [node('tallystick ls', BIN, '--vault', vault, 'ls'), node('node -e 0', '-e', '0')]
  const [ls = 0, bare = 0] = (await alternate(contestants, { rounds: 9 })).map((ms) => ms / STARTS)
  return {
    title: 'Start-up',
    columns: ['`tallystick ls`, ms', '`node -e 0`, ms', 'Ratio'],
    rows: [[figure(ls), figure(bare), ratio(ls / bare)]],
  }
}

export function run({ quick, wants }: Settings): Promise<Section[]> {
  return inScratch(async (root) => {
    const version = wants('restic') ? versionOf('restic', 'version') : undefined
    const env = { ...process.env, RESTIC_PASSWORD: 'benchmark' }
    const restic = version
      ? (repository: string, ...args: string[]) =>
          exec('restic', ['--no-cache', '-q', '-r', repository, ...args], { env })
      : undefined
    const [file, stores] = [join(root, 'file'), join(root, 'stores')]
    writeNoise(file, quick ? 64 * MiB : GiB)
    const stage = {
      root,
      file,
      stores,
      restic,
      label: quick ? '64 MiB' : '1 GiB',
      rounds: quick ? 1 : 9,
      vault: initVault(stores, 10, 4),
    }
    tallystick(stage.vault, 'put', file)
    restic?.(join(root, 'restic'), 'init')
    restic?.(join(root, 'restic'), 'backup', file)

    const sections = [
      version ? { title: 'Peer', note: `${version}.` } : notice('restic', 'It is not on PATH, or was not asked for.'),
    ]
    const cases = { put: putSection, get: getSection, audit: auditSection, ls: startSection, delay: delaySection }
    for (const [name, section] of Object.entries(cases)) if (wants(name)) sections.push(await section(stage))
    return sections
  })
}
