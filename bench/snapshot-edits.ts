// What a backup adds after a small change to something large.
import { randomBytes } from 'node:crypto'
import { appendFileSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { figure, notice, type Section } from './harness.js'
import { chooseTree, fileSizes } from './real-tree.js'
import { storeBytes } from './snapshot-trees.js'
import {
  compareRestored,
  run as exec,
  GiB,
  initVault,
  inScratch,
  MiB,
  settle,
  sum,
  tallystick,
  writeNoise,
} from './workbench.js'

/** Backs up a folder before and after a change, and gives a row with what the second backup added. */
function addedBy(
  label: string,
  fill: (folder: string) => unknown,
  change: (folder: string) => void,
): Promise<string[]> {
  return inScratch(async (root) => {
    const [folder, out] = [join(root, 'source'), join(root, 'out')]
    const vault = initVault(root, 4, 2)
    mkdirSync(folder)
    fill(folder)
    await settle()
    tallystick(vault, 'backup', folder)
    const before = storeBytes(root)
    change(folder)
    tallystick(vault, 'backup', folder)
    const added = storeBytes(root).map((bytes, column) => bytes - (before[column] ?? 0))
    tallystick(vault, 'restore', 'latest', out)
    compareRestored(folder, out)
    return [label, figure(sum(added.slice(0, 4)) / MiB), figure(sum(added) / MiB)]
  })
}

function insertInMiddle(path: string): void {
  const bytes = readFileSync(path)
  writeFileSync(path, bytes.subarray(0, bytes.length / 2))
  appendFileSync(path, randomBytes(100))
  appendFileSync(path, bytes.subarray(bytes.length / 2))
}

export async function snapshotEdits(quick: boolean): Promise<Section[]> {
  const tree = chooseTree(quick)
  const rows = [
    await addedBy(
      `100 bytes inserted in the middle of ${quick ? '32 MiB' : '1 GiB'} of random bytes`,
      (folder) => writeNoise(join(folder, 'file'), quick ? 32 * MiB : GiB),
      (folder) => insertInMiddle(join(folder, 'file')),
    ),
  ]
  if (tree) {
    const sizes = fileSizes(tree.path)
    rows.push(
      await addedBy(
        `A folder of ${sizes.length.toLocaleString('en-US')} files and ${figure(sum(sizes) / MiB)} MiB renamed`,
        (folder) => exec('cp', ['-a', tree.path, join(folder, 'before')]),
        (folder) => renameSync(join(folder, 'before'), join(folder, 'after')),
      ),
    )
  }
  return [
    {
      title: 'What a change adds, 4+2',
      note:
        'The growth of the stores from one more backup, which is then restored and compared. Chunks end where the key ' +
        'says, so the first row differs from vault to vault.',
      columns: ['Change', 'Before parity, MiB', 'On all six stores, MiB'],
      rows,
    },
    ...(tree ? [] : [notice('a renamed folder', 'Go is not on PATH, and TALLYSTICK_BENCH_TREE names no folder.')]),
  ]
}
