import type { FileState } from '../../catalog/records.js'
import { at } from '../../common/check.js'
import { sumOf } from '../../common/numbers.js'
import type { Connected } from '../columns/store-list.js'
import { type Extent, renumber } from '../format/extents.js'
import type { Revision } from '../format/manifest.js'
import { extentsOf, revisionOf } from '../records/revisions.js'
import { RowReader } from '../rows/row-reader.js'
import type { Run } from '../rows/row-writer.js'
import { type Change, withChange } from '../write/change.js'
import { type Atom, type CompactionPlan, planCompaction } from './compact-plan.js'
import { freshTokens } from './tokens.js'

/** The codes of the errors that stop one file's compaction and no other's. */
export const OBSTACLES: ReadonlySet<string> = new Set(['TOO_FEW_STORES', 'STORE_FULL', 'DATA_LOST', 'CONFLICT'])

async function planFor(context: Connected, state: FileState): Promise<CompactionPlan & { revisions: Revision[] }> {
  const revisions = state.revisions.map((record) => revisionOf(context, record))
  const layouts: Extent[][] = []
  for (const revision of revisions) layouts.push(await extentsOf(context, revision))
  return { revisions, ...planCompaction(context.geometry, layouts) }
}

/** Writes each run again. Gives what takes the place of each moved atom: the whole run for its first, else nothing. */
async function moveRuns(change: Change, name: string, runs: CompactionPlan['runs']): Promise<Map<Atom, Extent[]>> {
  const reader = new RowReader(change.fingerprints)
  const written: Run[] = []
  for (const run of runs) {
    const extents = run.map(({ extent }) => extent)
    written.push(await change.rows.add(reader.extents(extents, name, at(run, 0).offset)))
  }
  const write = await change.rows.finish()
  return new Map(
    runs.flatMap((run, index) =>
      run.map((atom, place): [Atom, Extent[]] => [
        atom,
        place === 0 ? [{ ...write, ...at(written, index), slot: 0 }] : [],
      ]),
    ),
  )
}

export async function needsCompaction(context: Connected, state: FileState): Promise<boolean> {
  return (await planFor(context, state)).runs.length > 0
}

/** Gives a file's versions new generations, with the same bytes in fewer and wholly live segments. False if needless. */
export async function compactFile(
  context: Connected,
  seen: FileState,
  signal: AbortSignal | undefined,
): Promise<boolean> {
  if (!(await needsCompaction(context, seen))) return false
  return withChange(context, { id: seen.id, name: undefined }, { signal }, async (change) => {
    const { state } = change
    if (state?.name === undefined) return false
    const { revisions: old, versions, runs } = await planFor(context, state)
    if (runs.length === 0) return false
    // The old copy is deleted afterwards, so the new one must be on every store.
    change.require(context.geometry.columns)
    change.tagged = old.some((revision) => revision.public)
    const moved = await moveRuns(change, state.name, runs)

    const revisions: Revision[] = []
    const incomplete: number[] = []
    let lastExtents: Extent[] = []
    for (const [index, atoms] of versions.entries()) {
      if (!atoms.some((atom) => moved.has(atom))) continue
      const revision = at(old, index)
      lastExtents = renumber(
        context.geometry,
        atoms.flatMap((atom) => moved.get(atom) ?? [atom.extent]),
      )
      const nextSlot = sumOf(lastExtents, 'rows')
      revisions.push({ ...revision, generation: revision.generation + 1, nextSlot, layout: change.pack(lastExtents) })
      if (!atoms.every((atom) => moved.has(atom))) incomplete.push(...at(state.revisions, index).incomplete)
    }
    // Older versions get their tokens when they are next read in full.
    const record = await freshTokens(change.fingerprints, at(revisions, revisions.length - 1), lastExtents)
    await change.commit({ revisions, incomplete, tokens: record && { record } })
    return true
  })
}
