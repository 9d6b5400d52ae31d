import { randomBytes, randomInt } from 'node:crypto'
import { closeSync, ftruncateSync, openSync, readSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { finished } from 'node:stream/promises'
import { openStore, type Store, Vault } from 'tallystick'
import { alternate, figure, median, ratio, type Section, type Settings } from './harness.js'
import {
  cache,
  discard,
  run as exec,
  GiB,
  initVault,
  inScratch,
  MiB,
  peakBytesOf,
  tallystick,
  writeNoise,
} from './workbench.js'

/** Zeros with noise every 16 MiB. It takes little disk, and sealing makes it noise on the stores. */
function writeSparse(path: string, bytes: number): void {
  const fd = openSync(path, 'w')
  for (let offset = 0; offset < bytes; offset += 16 * MiB) writeSync(fd, randomBytes(4096), 0, 4096, offset)
  ftruncateSync(fd, bytes)
  closeSync(fd)
}

/** A store that adds to `moved[column]` the bytes that it reads and writes. */
function counting(store: Store, moved: number[], column: number): Store {
  const count = (bytes: number): void => {
    moved[column] = (moved[column] ?? 0) + bytes
  }
  return {
    location: store.location,
    list: (prefix) => store.list(prefix),
    delete: (name) => store.delete(name),
    write: (name, data) => store.write(name, data).then(() => count(data.length)),
    async read(name, offset, into) {
      const size = await store.read(name, offset, into)
      count(Math.max(0, Math.min(into.length, (size ?? 0) - offset)))
      return size
    },
  }
}

function memorySection(root: string, vault: string, bytes: number, label: string): Section {
  const [file, out] = [join(root, 'large'), join(root, 'out')]
  writeSparse(file, bytes)
  const rows = [
    ['put', file],
    ['get', 'large', out],
    ['audit', '--full'],
  ].map((args) => {
    const started = performance.now()
    const peak = peakBytesOf(vault, ...args)
    return [
      args[0] === 'audit' ? 'audit --full' : (args[0] ?? ''),
      figure(peak / MiB),
      figure((performance.now() - started) / 1000),
    ]
  })
  exec('cmp', [file, out])
  discard(out)
  return {
    title: `Memory for ${label}, 10+4`,
    note: 'Whole commands, one run. The output is compared.',
    columns: ['Command', 'Peak resident MiB', 'Seconds'],
    rows,
  }
}

async function auditSection(folder: string, label: string): Promise<Section> {
  const vault = await Vault.open(folder)
  const moved = new Map<string, number>()
  const contestants = ['medium', 'large'].map((name) => ({
    name,
    async run(): Promise<void> {
      const report = await vault.audit({ names: [name] })
      if (!report.ok) throw new Error('The audit failed.')
      moved.set(name, report.bytesMoved / report.stores.length)
    },
  }))
  const times = await alternate(contestants, { rounds: 21 })
  await vault.close()
  const rows = contestants.map(({ name }, index) => [
    index ? label : '100 MiB',
    figure(times[index] ?? 0),
    figure((moved.get(name) ?? 0) / 1024),
  ])
  return {
    title: 'A spot check, by file size',
    note: 'In process, on cached folders.',
    columns: ['File', 'ms', 'KiB read from each store'],
    rows,
  }
}

async function editSection(root: string, folder: string, label: string): Promise<Section> {
  const moved: number[] = []
  const stores = await Promise.all(
    Array.from({ length: 14 }, async (_, column) =>
      counting(await openStore(join(root, String(column))), moved, column),
    ),
  )
  const vault = await Vault.open(folder, { stores })
  await checkFarRange(vault, join(root, 'large'))
  const rows: string[][] = []
  for (const edit of ['update', 'insert'] as const) {
    let most = 0
    const contestant = async (name: string) => {
      const { size } = await vault.stat(name)
      return {
        name,
        before: () => moved.fill(0),
        run: () => vault[edit](name, randomInt(size), Uint8Array.of(1)),
        after: (): void => {
          most = Math.max(most, ...moved)
        },
      }
    }
    const [small = 0, large = 0] = await alternate([await contestant('small'), await contestant('large')], {
      rounds: 31,
    })
    rows.push([edit, figure(small), figure(large), ratio(large / small), figure(most / 1024)])
  }
  if (!(await vault.audit()).ok) throw new Error('The audit after the edits failed.')
  await vault.close()
  const columns = ['Edit', '10 MiB, ms', `${label}, ms`, 'Ratio', 'Most KiB moved for one store']
  return {
    title: 'Edits of one byte, 10+4',
    note: 'In process, at random offsets. Bytes are reads plus writes, counted at the store.',
    columns,
    rows,
  }
}

/** A range near the end, which in the full run is past 2^32. */
async function checkFarRange(vault: Vault, path: string): Promise<void> {
  const offset = (await vault.stat('large')).size - 16 * MiB - 100
  const expected = Buffer.alloc(1000)
  const fd = openSync(path, 'r')
  readSync(fd, expected, 0, expected.length, offset)
  closeSync(fd)
  if (!expected.equals(await vault.get('large', { offset, length: expected.length })))
    throw new Error('A range read was wrong.')
}

async function appendSection(root: string, count: number): Promise<Section> {
  const vault = await Vault.open(initVault(root, 4, 2))
  const times: number[] = []
  await vault.put('log', [])
  while (times.length < count + 25) {
    const started = performance.now()
    await vault.append('log', randomBytes(1024))
    times.push(performance.now() - started)
  }
  const around = (nth: number): number => median(times.slice(nth - 26, nth + 25))
  await vault.put('fresh', vault.stream('log'))
  const readers = ['log', 'fresh'].map((name) => ({ name, run: () => finished(vault.stream(name).resume()) }))
  const compare = async (when: string): Promise<string[]> => {
    const [log = 0, fresh = 0] = await alternate(readers, { rounds: 21 })
    return [`Read ${when} gc, against a fresh copy`, figure(log), figure(fresh), ratio(log / fresh)]
  }
  const rows = [
    [
      `Append number ${count.toLocaleString('en-US')}, against number 100`,
      figure(around(count)),
      figure(around(100)),
      ratio(around(count) / around(100)),
    ],
  ]
  rows.push(await compare('before'))
  await vault.gc()
  rows.push(await compare('after'))
  await vault.close()
  const note = "In process. An append's time is the median of the 51 around it."
  return { title: 'Appends of 1 KiB, 4+2', note, columns: ['Work', 'ms', 'Against, ms', 'Ratio'], rows }
}

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  const sections: Section[] = []
  const [bytes, label] = quick ? [GiB, '1 GiB'] : [10 * GiB, '10 GiB']
  if (wants('large')) {
    await inScratch(async (root) => {
      const vault = initVault(root, 10, 4)
      sections.push(memorySection(root, vault, bytes, label))
      for (const [name, size] of [
        ['small', 10 * MiB],
        ['medium', 100 * MiB],
      ] as const) {
        writeNoise(join(root, name), size)
        tallystick(vault, 'put', join(root, name))
      }
      cache(...Array.from({ length: 14 }, (_, column) => join(root, String(column))))
      sections.push(await auditSection(vault, label), await editSection(root, vault, label))
    })
  }
  if (wants('appends')) sections.push(await inScratch((root) => appendSection(root, quick ? 500 : 10_000)))
  return sections
}
