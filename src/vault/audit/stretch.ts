// Which of a store's names one roll call lists. A store lists by prefix, so a stretch is cut where few prefixes cover it.
import type { Census, Expected } from '../../catalog/census.js'
import { at } from '../../common/check.js'

/** The most objects in a stretch. */
export const STRETCH_OBJECTS = 2000
/** A selection whose objects have up to this many ids is listed id by id, wherever those lie among the rest. */
const MAX_OWN_LISTINGS = 32

export interface Stretch {
  /** The objects to expect, under the prefixes to list. */
  readonly listings: ReadonlyMap<string, readonly Expected[]>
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

/** Takes a stretch from the start of `objects`. `before` is the name before them, and no prefix is shorter than `floor`. */
function takeStretch(before: string, objects: readonly Expected[], floor: (name: string) => string): Stretch {
  const sharedAt = (index: number): number => sharedLength(at(objects, index - 1).name, at(objects, index).name)
  let end = Math.min(objects.length, STRETCH_OBJECTS)
  if (end < objects.length) {
    for (let index = end; index >= STRETCH_OBJECTS / 2; index--) if (sharedAt(index) < sharedAt(end)) end = index
  }
  const next = objects[end]?.name ?? ''
  const listings = new Map<string, Expected[]>()
  for (const object of objects.slice(0, end)) {
    const { name } = object
    const prefix = name.slice(
      0,
      Math.max(floor(name).length, 1 + sharedLength(name, before), 1 + sharedLength(name, next)),
    )
    if (!listings.get(prefix)?.push(object)) listings.set(prefix, [object])
  }
  return { listings, next }
}

/** The stretch of the objects of some files, or of all, that begins at the name `from`. */
export async function stretchFrom(census: Census, from: string, files?: readonly string[]): Promise<Stretch> {
  const selected = files && (await census.objectsOf(files))
  if (!selected) {
    const { before, objects } = await census.objectsFrom(from, STRETCH_OBJECTS + 1)
    if (objects.length === 0 && from !== '') return stretchFrom(census, '')
    return takeStretch(before, objects, folderOf)
  }
  const first = Math.max(
    0,
    selected.findIndex(({ name }) => name >= from),
  )
  const rest = selected.slice(first)
  if (new Set(selected.map(({ name }) => idOf(name))).size <= MAX_OWN_LISTINGS) {
    return takeStretch(selected[first - 1]?.name ?? '', rest, idOf)
  }
  const { before, objects } = await census.objectsFrom(first === 0 ? '' : at(rest, 0).name, STRETCH_OBJECTS + 1)
  const { listings, next } = takeStretch(before, objects, folderOf)
  const wanted = new Set(files)
  const own = [...listings].map(([prefix, all]) => [prefix, all.filter(({ file }) => wanted.has(file))] as const)
  return { listings: new Map(own.filter(([, some]) => some.length > 0)), next }
}
