// Folders to back up. A tree is a list of paths, and a file's bytes follow from its path.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import { expect } from 'vitest'
import { seeded } from '../support/random.js'
import { expectBytes } from '../support/vault.js'

const bytesOf = (path) => seeded(path).bytes(3000 + 1000 * (path.charCodeAt(path.length - 1) % 8))

function filesIn(folder) {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile())
  return files.map(({ parentPath, name }) => relative(folder, join(parentPath, name)).replaceAll(sep, '/')).sort()
}

/** Makes a folder hold just these files, and gives its path. Those that it has already are not touched. */
export function plant(folder, tree: readonly string[]) {
  mkdirSync(folder, { recursive: true })
  for (const path of filesIn(folder)) if (!tree.includes(path)) rmSync(join(folder, path))
  for (const path of tree.filter((each) => !existsSync(join(folder, each)))) {
    mkdirSync(dirname(join(folder, path)), { recursive: true })
    writeFileSync(join(folder, path), bytesOf(path))
  }
  return folder
}

/** The vault has exactly these snapshots, and each restores to its tree. Gives the stores that had to be worked around. */
export async function expectSnapshots(vault, trees: ReadonlyMap<string, readonly string[]>, root) {
  const snapshots = await vault.snapshots()
  expect(snapshots.map(({ id }) => id).sort()).toEqual([...trees.keys()].sort())
  const faults = []
  for (const { id, paths } of snapshots) {
    const target = mkdtempSync(join(root, 'restored-'))
    const report = await vault.restore(id, target, { folder: paths[0], onFault: (fault) => faults.push(fault) })
    expect(report.failures).toEqual([])
    expect(filesIn(target)).toEqual(trees.get(id).toSorted())
    for (const path of trees.get(id)) expectBytes(readFileSync(join(target, path)), bytesOf(path))
    rmSync(target, { recursive: true })
  }
  return faults
}
