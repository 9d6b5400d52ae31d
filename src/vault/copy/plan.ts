// Decides which versions of one file a copy has to send.
import type { NameState } from '../../catalog/entries.js'
import { plural } from '../../common/text.js'
import { type Numbering, retained, successorOf, type Version } from '../records/versions.js'

/** For a file in the target: the vault that it came from, and each version's stamp here by its stamp there. */
interface Origin {
  readonly vaultId: string
  readonly stamps: ReadonlyMap<number, number>
}

export interface FilePlan {
  readonly steps: readonly { readonly version: Version; readonly numbering: Numbering }[]
  /** The stamp of the target's newest version, which the first step replaces. */
  readonly replaces?: number
  /** What the target records before the steps. */
  readonly origin: string
  /** Why some of the file will not be in the target. */
  readonly problem?: string
}

function encodeOrigin({ vaultId, stamps }: Origin): string {
  return ['1', vaultId, ...[...stamps].map(([there, here]) => (there === here ? there : `${there}:${here}`))].join(' ')
}

function stampsIn(origin: string | undefined, vaultId: string): Map<number, number> {
  const [format, from, ...pairs] = origin?.split(' ') ?? []
  const known = format === '1' && from === vaultId ? pairs : []
  return new Map(known.map((pair) => pair.split(':').map(Number)).map(([there = 0, here = there]) => [there, here]))
}

/**
 * A copy keeps a version's number and stamp, unless the target has used them. So the target can be seen to have a
 * version even after it has lost its catalog, and `origin` is needed only for one that the source no longer retains.
 */
export function planFile(
  source: { readonly vaultId: string; readonly versions: readonly Version[] },
  target: { readonly state: NameState; readonly origin: string | undefined; readonly keep: number },
): FilePlan {
  const { vaultId, versions } = source
  const held = retained(target.state)
  const recorded = stampsIn(target.origin, vaultId)
  const stamps = new Map([...recorded].filter(([, here]) => held.some(({ stamp }) => stamp === here)))
  for (const { version, stamp } of versions) {
    if (held.some((each) => each.stamp === stamp && each.version === version)) stamps.set(stamp, stamp)
  }
  const newest = held.at(-1)
  const copiedUpTo = newest ? [...stamps].find(([, here]) => here === newest.stamp)?.[0] : 0
  const nothing = { steps: [], origin: '' }
  if (copiedUpTo === undefined) return { ...nothing, problem: 'the other vault has a file of its own with this name' }
  if (copiedUpTo > (versions.at(-1)?.stamp ?? 0)) return { ...nothing, problem: 'the other vault has a later version' }

  const leftOut = versions.filter(
    ({ stamp }, index) => index < versions.length - target.keep || (stamp <= copiedUpTo && !stamps.has(stamp)),
  )
  let least = successorOf(target.state, { version: 1, stamp: 0 })
  const steps = versions
    .filter((version) => version.stamp > copiedUpTo && !leftOut.includes(version))
    .map((version) => {
      const numbering = {
        version: Math.max(least.version, version.version),
        stamp: Math.max(least.stamp, version.stamp),
      }
      least = { version: numbering.version + 1, stamp: numbering.stamp + 1 }
      stamps.set(version.stamp, numbering.stamp)
      return { version, numbering }
    })
  const why = versions.length > target.keep ? `keeps only ${plural(target.keep, 'version')}` : 'already has a later one'
  const problem =
    leftOut.length > 0
      ? `it lacks ${plural(leftOut.length, 'earlier version')}, since the other vault ${why}`
      : undefined
  return { steps, replaces: newest?.stamp, origin: encodeOrigin({ vaultId, stamps }), problem }
}
