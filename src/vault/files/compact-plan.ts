import { at } from '../../common/check.js'
import { segmentName } from '../../stores/vault-objects.js'
import { type Extent, type Piece, piecesOf, sliceRows } from '../format/extents.js'
import type { Geometry } from '../format/geometry.js'

/** The unit that compaction moves: a run of one segment's rows, of which each version uses either all or none. */
export interface Atom {
  readonly extent: Extent
  /** Where it begins in the first version that uses it. */
  readonly offset: number
  /** The indexes of the versions that use it. */
  readonly users: number[]
  /** Its segment holds rows that no version uses. */
  wasteful: boolean
  /** Its segment is so short that reading it costs more in calls than in bytes. */
  readonly small: boolean
  /** What follows it in every version that uses it; `null` if they differ or it ends one. */
  next?: Atom | null
}

export interface CompactionPlan {
  /** Each version as atoms. */
  readonly versions: readonly (readonly Atom[])[]
  /** Atoms to write again, each run as one extent. A run is the same in every version, so they go on sharing it. */
  readonly runs: readonly (readonly Atom[])[]
}

/** For each segment, the rows at which some version's use of it begins or ends. */
function edgesOf(versions: readonly (readonly Piece[])[]): Map<string, number[]> {
  const edges = new Map<string, Set<number>>()
  for (const { segment, row, rows } of versions.flat()) {
    const name = segmentName(segment)
    edges.set(name, (edges.get(name) ?? new Set<number>()).add(row).add(row + rows))
  }
  return new Map([...edges].map(([name, rows]) => [name, [...rows].sort((a, b) => a - b)]))
}

function atomize(geometry: Geometry, versions: readonly (readonly Extent[])[]): Atom[][] {
  const pieces = versions.map((extents) => [...piecesOf(geometry, extents)])
  const edges = edgesOf(pieces)
  const segments = new Map<string, { unusedRows: number; atoms: Map<number, Atom> }>()
  const atomized = pieces.map((version, index) =>
    version.flatMap((piece) => {
      const name = segmentName(piece.segment)
      const segment = segments.get(name) ?? { unusedRows: piece.segment.rows, atoms: new Map<number, Atom>() }
      segments.set(name, segment)
      const cuts = (edges.get(name) ?? []).map((row) => row - piece.row).filter((row) => row >= 0 && row <= piece.rows)
      return cuts.slice(1).map((to, previous) => {
        const from = at(cuts, previous)
        const extent = at(sliceRows(geometry, piece, from, to), 0)
        const small = piece.segment.rows < geometry.segmentRows / 4
        const offset = piece.offset + from * geometry.rowBytes
        const atom = segment.atoms.get(extent.row) ?? { extent, offset, users: [], wasteful: false, small }
        if (atom.users.length === 0) segment.unusedRows -= extent.rows
        segment.atoms.set(extent.row, atom)
        atom.users.push(index)
        return atom
      })
    }),
  )
  for (const { unusedRows, atoms } of segments.values())
    for (const atom of atoms.values()) atom.wasteful = unusedRows > 0
  return atomized
}

/**
 * Chooses what to write again: every segment that holds a dead row, so that no dead byte stays on the stores, and every
 * run of small segments. Planning again on the result chooses nothing.
 */
export function planCompaction(geometry: Geometry, layouts: readonly (readonly Extent[])[]): CompactionPlan {
  const versions = atomize(geometry, layouts)
  for (const atoms of versions) {
    for (const [index, atom] of atoms.entries()) {
      const next = atoms[index + 1] ?? null
      atom.next = atom.next === undefined || atom.next === next ? next : null
    }
  }
  const movable = (atom: Atom): boolean => atom.wasteful || atom.small
  const runs: Atom[][] = []
  const seen = new Set<Atom>()
  for (const first of versions.flat()) {
    if (seen.has(first) || !movable(first)) continue
    const run = [first]
    for (let next = first.next; next && movable(next) && next.users.length === first.users.length; next = next.next) {
      run.push(next)
    }
    for (const atom of run) seen.add(atom)
    if (run.length > 1 || first.wasteful) runs.push(run)
  }
  return { versions, runs: withStragglers(runs, versions.flat()) }
}

/** Adds the atoms that would be left behind in a segment from which others move. */
function withStragglers(runs: Atom[][], atoms: readonly Atom[]): Atom[][] {
  const moving = new Set(runs.flat())
  const vacated = new Set([...moving].filter((atom) => atom.small).map(({ extent }) => extent.write))
  const stragglers = new Set(atoms.filter((atom) => atom.small && !moving.has(atom) && vacated.has(atom.extent.write)))
  return [...runs, ...[...stragglers].map((atom) => [atom])]
}
