import { existsSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { notice, progress, type Section, type Settings } from './harness.js'
import { chooseTree } from './real-tree.js'
import { snapshotEdits } from './snapshot-edits.js'
import { largeFile, millionFiles } from './snapshot-scale.js'
import { besideRestic } from './snapshot-trees.js'
import { run as exec, inScratch } from './workbench.js'

const SOURCES = '/usr/src'

async function goTree(quick: boolean): Promise<Section[]> {
  const tree = chooseTree(quick)
  if (!tree) return [notice("Go's installation", 'Go is not on PATH, and TALLYSTICK_BENCH_TREE names no folder.')]
  return besideRestic(tree, quick ? 1 : 3)
}

async function linuxTree(quick: boolean): Promise<Section[]> {
  const names = existsSync(SOURCES) ? readdirSync(SOURCES) : []
  const [, name] = names.map((each) => /^(linux-source-.*)\.tar\.xz$/.exec(each)).findLast(Boolean) ?? []
  if (!name) return [notice('the Linux tree', "Debian's package linux-source is not installed.")]
  return inScratch((root) => {
    progress(`Unpacking ${name}…`)
    // This folder comes early in the archive, and tar stops after it.
    const part = quick ? ['--occurrence', `${name}/Documentation/ABI`] : []
    exec('tar', ['-C', root, '-I', 'xz -T0', '-xf', join(SOURCES, `${name}.tar.xz`), ...part])
    return besideRestic(
      { path: join(root, name), label: `${quick ? 'A part of ' : ''}Debian's ${name}` },
      quick ? 1 : 3,
    )
  })
}

/** By their names for `--only`. */
const PARTS = { go: goTree, linux: linuxTree, edits: snapshotEdits, million: millionFiles, '10GiB': largeFile }

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  const sections: Section[] = []
  for (const [name, part] of Object.entries(PARTS)) {
    if (!wants(name)) continue
    const made = await part(quick)
    // A run that is cut short still shows what it has measured.
    for (const row of made.flatMap(({ rows }) => rows ?? [])) progress(`${name}: ${row.join(' | ')}`)
    sections.push(...made)
  }
  return sections
}
