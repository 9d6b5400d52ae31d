// Which of a store's names one roll call lists. A store lists by prefix, so a stretch is cut where few prefixes cover it.
import type { Census, Expected } from '../../catalog/census.js'
import { at } from '../../common/check.js'

/** The most objects in a stretch. */
export const STRETCH_OBJECTS = 2000
/** The most ids in a stretch that is listed id by id. */
const MAX_OWN_LISTINGS = 32

export interface Stretch {
  /** The objects to expect, under the prefixes to list. */
  readonly listings: ReadonlyMap<string, readonly Expected[]>
  /** Objects to ask for by name. A listing of segment 1 would also show segments 10, 100 and so on, of later stretches. */
  readonly singles: readonly Expected[]
  /** Where the next stretch begins. After the last, that is the empty name. */
  readonly next: string
}

function sharedLength(a: string, b: string): number {
  let length = 0
  while (length < a.length && a[length] === b[length]) length++
  return length
}

/** A name up to the end of its folder. */
function folderOf(name: string): string {
  return name.slice(0, name.indexOf('/') + 1)
}

/** A name up to the end of its id, which a file's manifests or a write's segments share. */
function idOf(name: string): string {
  return name.slice(0, name.indexOf('-'))
}

/** How many of `objects` make a stretch. It ends where two neighbours have least in common. */
function stretchLength(objects: readonly Expected[]): number {
  if (objects.length <= STRETCH_OBJECTS) return objects.length
  const sharedAt = (index: number): number => sharedLength(at(objects, index - 1).name, at(objects, index).name)
  let end = STRETCH_OBJECTS
  for (let index = end; index >= STRETCH_OBJECTS / 2; index--) if (sharedAt(index) < sharedAt(end)) end = index
  return end
}

/** The first `end` of `objects`. `before` is the name before them, and no prefix is shorter than `floor`. */
function takeStretch(
  before: string,
  objects: readonly Expected[],
  end: number,
  floor: (name: string) => string,
): Stretch {
  const next = objects[end]?.name ?? ''
  const listings = new Map<string, Expected[]>()
  const singles: Expected[] = []
  for (const object of objects.slice(0, end)) {
    const { name } = object
    const length = Math.max(floor(name).length, 1 + sharedLength(name, before), 1 + sharedLength(name, next))
    const prefix = name.slice(0, length)
    if (next.startsWith(name)) singles.push(object)
    else if (!listings.get(prefix)?.push(object)) listings.set(prefix, [object])
  }
  return { listings, singles, next }
}

async function stretchOfVault(census: Census, from: string): Promise<Stretch> {
  const { before, objects } = await census.objectsFrom(from, STRETCH_OBJECTS + 1)
  if (objects.length === 0 && from !== '') return stretchOfVault(census, '')
  return takeStretch(before, objects, stretchLength(objects), folderOf)
}

/** A stretch that lists each id by itself, and so passes over the objects of other files that lie between. */
function stretchOfIds(before: string, objects: readonly Expected[]): Stretch {
  const ids = new Set<string>()
  const tooMany = objects.findIndex(({ name }) => ids.add(idOf(name)).size > MAX_OWN_LISTINGS)
  return takeStretch(before, objects, stretchLength(tooMany < 0 ? objects : objects.slice(0, tooMany)), idOf)
}

function narrowed({ listings, singles, next }: Stretch, files: ReadonlySet<string>): Stretch {
  const own = (objects: readonly Expected[]): Expected[] => objects.filter(({ file }) => files.has(file))
  const kept = [...listings].map(([prefix, all]) => [prefix, own(all)] as const).filter(([, some]) => some.length > 0)
  return { listings: new Map(kept), singles: own(singles), next }
}

function objectsIn({ listings, singles }: Stretch): number {
  return [...listings.values()].flat().length + singles.length
}

/** The stretch of the objects of some files, or of all, that begins at the name `from`. */
export async function stretchFrom(census: Census, from: string, files?: readonly string[]): Promise<Stretch> {
  if (!files) return stretchOfVault(census, from)
  const selected = await census.objectsOf(files)
  const first = Math.max(
    0,
    selected.findIndex(({ name }) => name >= from),
  )
  const byId = stretchOfIds(selected[first - 1]?.name ?? '', selected.slice(first))
  if (byId.next === '') return byId
  // Where the selection is a good part of the vault, listing everything reaches more of it.
  const wide = narrowed(await stretchOfVault(census, first === 0 ? '' : at(selected, first).name), new Set(files))
  return objectsIn(wide) > objectsIn(byId) ? wide : byId
}
