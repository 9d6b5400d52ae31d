// The single-store scheme against a vault on the same disk, and what its updates move.
import { spawnSync } from 'node:child_process'
import { createHash, randomBytes } from 'node:crypto'
import { closeSync, createReadStream, fsyncSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { planRobust, RobustFile } from 'tallystick/robust'
import { openStore } from '../dist/stores/open.js'
import type { Store } from '../dist/stores/store.js'
import { lineChart } from './chart.js'
import { alternate, figure, progress, ratio, type Section, type Settings } from './harness.js'

const BIN = fileURLToPath(new URL('../dist/cli/bin.cjs', import.meta.url))
const REPORT_MEMORY = `data:text/javascript,process.on('exit', () => console.error('peak', process.resourceUsage().maxRSS))`
const MIB = 2 ** 20
const BLOCK_BYTES = 4096
const UPDATED_GROUPS = [1, 2, 4, 8, 16, 24, 100]

function writeInput(path: string, bytes: number): void {
  const fd = openSync(path, 'w')
  for (let done = 0; done < bytes; done += 16 * MIB) writeSync(fd, randomBytes(16 * MIB))
  fsyncSync(fd)
  closeSync(fd)
}

async function digestOf(chunks: AsyncIterable<Uint8Array>): Promise<string> {
  const hash = createHash('sha256')
  for await (const chunk of chunks) hash.update(chunk)
  return hash.digest('hex')
}

/** Runs the command as a user would, and gives its milliseconds and its peak memory in MiB. */
function command(folder: string, line: string, stdin: number | 'ignore' = 'ignore'): { ms: number; peak: number } {
  const start = performance.now()
  const args = ['--import', REPORT_MEMORY, BIN, '--vault', 'vault', ...line.split(' ')]
  const { status, stderr } = spawnSync(process.execPath, args, { cwd: folder, stdio: [stdin, 'ignore', 'pipe'] })
  if (status !== 0) throw new Error(`tallystick ${line} failed: ${stderr}`)
  return { ms: performance.now() - start, peak: Number(/peak (\d+)/.exec(String(stderr))?.[1]) / 1024 }
}

async function speed(folder: string, bytes: number, rounds: number): Promise<Section> {
  const remove = (...names: string[]): void => {
    for (const name of names) rmSync(join(folder, name), { recursive: true, force: true })
  }
  const expected = await digestOf(createReadStream(join(folder, 'in')))
  const peaks = new Map<string, number>()
  const checked = new Set<string>()
  const contestant = (line: string, prepare: () => void) => ({
    name: line,
    async measure(): Promise<number> {
      prepare()
      const input = openSync(join(folder, 'in'), 'r')
      const { ms, peak } = command(folder, line, input)
      closeSync(input)
      peaks.set(line, Math.max(peak, peaks.get(line) ?? 0))
      if (!line.endsWith('out')) return ms
      if (!checked.has(line) && (await digestOf(createReadStream(join(folder, 'out')))) !== expected) {
        throw new Error(`tallystick ${line} gave other bytes.`)
      }
      checked.add(line)
      remove('out')
      return ms
    },
  })
  const newVault = (): void => {
    remove('vault')
    command(folder, 'init')
  }
  const rows: string[][] = []
  for (const [name, theirs, ours, putting] of [
    ['put, size unknown', 'put - file', 'robust put - store --key key --state state', true],
    ['put', 'put in file', 'robust put in store --key key --state state', true],
    ['get', 'get file out', 'robust get store --key key --state state out', false],
  ] as const) {
    progress(`robust: ${name}`)
    const [vaultMs = 0, robustMs = 0] = await alternate(
      [contestant(theirs, () => putting && newVault()), contestant(ours, () => putting && remove('store', 'state'))],
      { rounds },
    )
    const [vault, robust] = [vaultMs, robustMs].map((ms) => figure(bytes / ms / 1000))
    rows.push([name, `${robust}`, `${vault}`, ratio(vaultMs / robustMs), figure(peaks.get(ours) ?? Number.NaN)])
  }
  return {
    title: `Robust file: put and get of ${bytes / MIB} MiB`,
    note: 'Whole commands on one disk, against a 4+2 vault. The targets are 0.50× and 256 MiB.',
    columns: ['Command', 'Robust, MB/s', 'Vault, MB/s', 'Ratio', 'Peak memory, MiB'],
    rows,
  }
}

/** Counts the bytes of every object that is read or written, heads and claims included. */
function counted(store: Store): { store: Store; moved: { down: number; up: number } } {
  const moved = { down: 0, up: 0 }
  const counting: Store = {
    location: store.location,
    list: (prefix, options) => store.list(prefix, options),
    delete: (name, options) => store.delete(name, options),
    write(name, data, options) {
      moved.up += data.length
      return store.write(name, data, options)
    },
    async read(name, offset, into, options) {
      const size = await store.read(name, offset, into, options)
      moved.down += Math.max(0, Math.min(into.length, (size ?? 0) - offset))
      return size
    },
  }
  return { store: counting, moved }
}

async function updates(folder: string, bytes: number): Promise<Section> {
  progress('robust: updates')
  const { store, moved } = counted(await openStore(join(folder, 'updates')))
  const input = createReadStream(join(folder, 'in'), { highWaterMark: MIB })
  const file = await RobustFile.put(store, randomBytes(32), input, { size: bytes })
  let parityBytes = 0
  for await (const object of store.list('robust/parity/')) parityBytes += object.bytes
  const measure = async (edit: () => Promise<unknown>): Promise<[down: number, up: number]> => {
    Object.assign(moved, { down: 0, up: 0 })
    await edit()
    return [(100 * moved.down) / parityBytes, (100 * moved.up) / parityBytes]
  }
  const percent = (value: number): string => `${value.toFixed(2)}%`
  const rows: string[][] = []
  const [measured, minimum]: [number[], number[]] = [[], []]
  for (const [index, groups] of UPDATED_GROUPS.entries()) {
    const [down, up] = await measure(() => file.update(index * 16 * MIB, randomBytes(groups * BLOCK_BYTES)))
    const { span, spans } = planRobust(bytes, { groups })
    const least = (100 * span.minimumDownloadBlocks) / (spans * span.parityBlocks)
    measured.push(down)
    minimum.push(least)
    rows.push([`update ${groups}`, percent(down), percent(up), percent(least), '100%'])
  }
  for (const [name, edit] of [
    ['insert 1', () => file.insert(200 * MIB, randomBytes(BLOCK_BYTES))],
    ['cut 1', () => file.cut(220 * MIB, BLOCK_BYTES)],
    ['append 1', () => file.append(randomBytes(BLOCK_BYTES))],
  ] as const) {
    rows.push([name, ...(await measure(edit)).map(percent), percent(minimum[0] ?? Number.NaN), '100%'])
  }
  if (!(await file.audit({ full: true })).ok) throw new Error('The parity is wrong after the updates.')
  const series = [
    { name: 'VLCG', values: UPDATED_GROUPS.map(() => 100) },
    { name: 'tallystick, measured', values: measured },
    { name: 'Formula 12, for one update', values: minimum },
  ]
  const labels = UPDATED_GROUPS.map(String)
  return {
    title: `Robust file: updates of ${bytes / MIB} MiB`,
    note:
      'All bytes read from and written to the store, as a share of the parity. Neighbouring blocks are in different ' +
      'groups of one span, to which formula 12 is applied. The target for one block of 1 GiB is 5%. VLCG fetches all parity by definition, and was not run.',
    columns: ['Blocks', 'Down', 'Up', 'Formula 12', 'VLCG'],
    rows,
    charts: [
      lineChart({
        name: 'robust-download',
        title: 'Download against updated groups',
        unit: '% of parity',
        labels,
        series,
      }),
    ],
  }
}

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  const [timed, updated] = [wants('robust put get'), wants('robust updates')]
  if (!timed && !updated) return []
  const bytes = (quick ? 256 : 1024) * MIB
  const folder = mkdtempSync(join(tmpdir(), 'tallystick-bench-'))
  try {
    writeInput(join(folder, 'in'), bytes)
    return [
      ...(timed ? [await speed(folder, bytes, quick ? 1 : 3)] : []),
      ...(updated ? [await updates(folder, bytes)] : []),
    ]
  } finally {
    rmSync(folder, { recursive: true, force: true })
  }
}
