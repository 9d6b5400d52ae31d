import { join } from 'node:path'
import { expect } from 'vitest'
import { scratch } from '../support/scratch.js'
import { memoryVault } from '../support/vault.js'
import { recovered } from './helpers.js'
import { expectSnapshots, plant } from './trees.js'

export const [FIRST, SECOND] = [
  ['a', 'b', 'd/c', 'd/e'],
  ['a', 'd/c', 'f'],
]
export const everything = { maxUnused: 0 }

/** An empty vault, and the model of its snapshots. */
export async function prepared(options = {}) {
  const made = await memoryVault(options)
  const root = scratch()
  const kept = new Map()
  const backup = async (vault, tree) => {
    const report = await vault.backup([plant(join(root, 'source'), tree)])
    kept.set(report.snapshot.id, tree)
    return report
  }
  const forget = async (vault, { snapshot: { id } }) => {
    await vault.forget({ snapshots: [id] })
    kept.delete(id)
  }
  const restoreAll = (vault) => expectSnapshots(vault, kept, root)
  const expectKept = async (vault) => expect(await restoreAll(vault)).toEqual([])

  /** Every snapshot restores and no store is blamed: now, after gc, and after a recovery from nothing. */
  const expectLasting = async (vault) => {
    expect(await vault.status()).toMatchObject({ ok: true })
    expect(await vault.audit({ full: true })).toMatchObject({ ok: true })
    await expectKept(vault)
    expect(await vault.gc(everything)).toMatchObject({ ok: true, skipped: [] })
    const again = await recovered(made)
    expect(again.report).toMatchObject({ ok: true, incompleteSnapshots: [] })
    await expectKept(again.vault)
  }
  return { ...made, backup, forget, restoreAll, expectKept, expectLasting }
}

/** FIRST is forgotten and SECOND is kept, so gc has packs to rewrite. */
export async function withGarbage(options = {}) {
  const made = await prepared(options)
  const first = await made.backup(made.vault, FIRST)
  await made.backup(made.vault, SECOND)
  await made.forget(made.vault, first)
  return made
}

/** Spoils one row, on three stores, of the largest segment. */
export async function loseRow(stores, row) {
  const segments = [...(await stores[0].contents('segments/'))]
  const [[name]] = segments.sort(([, a], [, b]) => b.length - a.length)
  for (const store of stores.slice(0, 3))
    await store.tamper(name, (bytes) => bytes.fill(0, row * 4096, row * 4096 + 64))
}

export const LARGE = Array.from({ length: 16 }, (_, index) => `large${index}`)
