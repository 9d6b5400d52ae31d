import { collect } from '../../src/common/async.js'
import { segmentName } from '../../src/stores/vault-objects.js'
import { closeContext, openContext } from '../../src/vault/folder/open.js'
import { piecesOf } from '../../src/vault/format/extents.js'
import { isPage } from '../../src/vault/format/layout.js'
import { revisionOf } from '../../src/vault/records/revisions.js'
import { disks } from './disks.js'

/** The segments that audits and repairs cover, but for those of files that are large enough to have pages. */
async function usedSegments(folder) {
  const context = await openContext(folder)
  const ids = new Set((await collect(context.catalog.history.all())).map(({ file }) => file))
  const states = await context.catalog.files([...ids]).finally(() => closeContext(context))
  const layouts = states.flatMap(({ revisions }) => revisions).flatMap((each) => revisionOf(context, each).layout)
  const extents = layouts.filter((entry) => !isPage(entry))
  return new Set([...piecesOf(context.geometry, extents)].map(({ segment }) => segmentName(segment)))
}

/** Segments that a bad store may have spoilt, and that the repair after it did not cover because nothing used them. */
export class Unrepaired {
  /** The stores in doubt for each segment. An erased one stays, since a power cut or an old catalog can bring it back. */
  readonly #doubted = new Map<string, Set<string>>()

  noteSegments() {
    for (const disk of disks.values())
      for (const { name } of disk.files('segments/')) if (!this.#doubted.has(name)) this.#doubted.set(name, new Set())
  }

  async noteRepair(folder, badStores: readonly string[]) {
    this.noteSegments()
    const used = await usedSegments(folder)
    for (const [name, stores] of this.#doubted) {
      if (used.has(name)) stores.clear()
      else for (const store of badStores) stores.add(store)
    }
  }

  /** The stores that are in doubt for a segment that the vault now uses. */
  async storesInDoubt(folder) {
    const doubts = [...this.#doubted].filter(([, stores]) => stores.size > 0)
    if (doubts.length === 0) return []
    const used = await usedSegments(folder)
    return doubts.flatMap(([name, stores]) => (used.has(name) ? [...stores] : []))
  }
}
