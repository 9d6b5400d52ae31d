// How the time and the memory of snapshots grow with the number of files, and with the size of one.
import { join } from 'node:path'
import { figure, progress, ratio, type Section } from './harness.js'
import { type Cost, costOf, writeFiles } from './many-files.js'
import { cache, compareRestored, GiB, initVault, inScratch, MiB, settle, writeNoise } from './workbench.js'

const STEPS = ['First backup', 'Backup with nothing changed', 'Restore']
const FACTOR = 10

/** Makes `files` in a folder, of a size in files or in bytes. */
type Fill = (root: string, size: number) => void

function costsOf(fill: Fill, size: number): Promise<Cost[]> {
  return inScratch(async (root) => {
    const [source, out] = [join(root, 'files'), join(root, 'out')]
    fill(root, size)
    const vault = initVault(root, 4, 2)
    await settle()
    cache(source)
    const backups = [costOf(root, vault, ['backup', source]), costOf(root, vault, ['backup', source])]
    const restoring = costOf(root, vault, ['restore', 'latest', out])
    compareRestored(source, out)
    return [...backups, restoring]
  })
}

async function growth(title: string, fill: Fill, size: number, named: (size: number) => string): Promise<Section[]> {
  const sizes = [size / FACTOR, size]
  const results: Cost[][] = []
  for (const each of sizes) {
    progress(`${named(each)}…`)
    results.push(await costsOf(fill, each))
  }
  const rows = STEPS.map((step, index) => {
    const costs = results.flatMap((result) => result[index] ?? [])
    const [small = 0, large = 0] = costs.map(({ ms }) => ms)
    return [
      step,
      ...costs.flatMap(({ ms, peakBytes }) => [figure(ms / 1000), figure(peakBytes / MiB)]),
      ratio(large / small),
    ]
  })
  return [
    {
      title,
      note:
        'Whole commands, run once, on random bytes. Memory is the most that the process held. What is restored is ' +
        'compared with the source.',
      columns: ['', ...sizes.flatMap((each) => [`${named(each)}: s`, 'MiB']), `Time for ${FACTOR} times as much`],
      rows,
    },
  ]
}

export function millionFiles(quick: boolean): Promise<Section[]> {
  const named = (files: number): string => `${files.toLocaleString('en-US')} files`
  return growth('Very many files of 1 KiB, 4+2', writeFiles, quick ? 2000 : 1_000_000, named)
}

export function largeFile(quick: boolean): Promise<Section[]> {
  const fill: Fill = (root, bytes) => writeNoise(join(root, 'files'), bytes)
  const named = (bytes: number): string => (quick ? `${bytes / MiB} MiB` : `${bytes / GiB} GiB`)
  return growth('One large file, 4+2', fill, quick ? 40 * MiB : 10 * GiB, named)
}
