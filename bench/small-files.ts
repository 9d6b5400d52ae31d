import { randomBytes } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { figure, median, ratio, type Section, type Settings, time } from './harness.js'
import { discard, run as exec, initVault, inScratch, objectSizes, tallystick } from './workbench.js'

const FILE_BYTES = 10 * 1024

/** Writes and syncs one plain file for each size, one after another, in 256 folders. */
function writePlainly(root: string, sizes: readonly number[]): void {
  const noise = randomBytes(2 * FILE_BYTES)
  for (let folder = 0; folder < 256; folder++) mkdirSync(join(root, String(folder)), { recursive: true })
  for (const [index, size] of sizes.entries()) {
    writeFileSync(join(root, String(index % 256), String(index)), noise.subarray(0, size), { flush: true })
  }
}

/** Milliseconds for each file: put, plain writing, audit and get. */
function measure(count: number): Promise<number[]> {
  return inScratch(async (root) => {
    const [source, stores, out] = [join(root, 'files'), join(root, 'stores'), join(root, 'out')]
    for (let index = 0; index < count; index++) {
      const folder = join(source, String(Math.floor(index / 100)))
      mkdirSync(folder, { recursive: true })
      writeFileSync(join(folder, String(index)), randomBytes(FILE_BYTES))
    }
    const vault = initVault(stores, 4, 2)
    const each = async (run: () => unknown): Promise<number> =>
      (await time({ name: 'step', before: () => discard(), run }, 0)) / count
    const put = await each(() => tallystick(vault, 'put', source))
    const sizes = objectSizes(stores)
    const plain = await each(() => writePlainly(join(root, 'plain'), sizes))
    const audit = await each(() => tallystick(vault, 'audit'))
    const get = await each(() => tallystick(vault, 'get', 'files', out))
    exec('diff', ['-r', source, out])
    return [put, plain, audit, get]
  })
}

export async function run({ quick }: Settings): Promise<Section[]> {
  const rows: string[][] = []
  for (const [count, runs] of quick
    ? ([[500, 1]] as const)
    : ([
        [1000, 3],
        [10_000, 1],
      ] as const)) {
    const samples: number[][] = []
    while (samples.length < runs) samples.push(await measure(count))
    const [put = 0, plain = 0, audit = 0, get = 0] = [0, 1, 2, 3].map((step) =>
      median(samples.map((sample) => sample[step] ?? 0)),
    )
    rows.push([
      count.toLocaleString('en-US'),
      String(runs),
      figure(put),
      figure(plain),
      ratio(put / plain),
      figure(audit),
      figure(get),
    ])
  }
  return [
    {
      title: 'Files of 10 KiB, 4+2',
      note: 'Milliseconds for each file, in whole commands on a folder. "Plain" writes and syncs, one after another, as many files as the stores got: 12 for each.',
      columns: ['Files', 'Runs', 'put', 'Plain', 'put ÷ plain', 'audit', 'get'],
      rows,
    },
  ]
}
