import type { Expected } from '../../catalog/census.js'
import { forEachAhead } from '../../common/async.js'
import type { StoreReport } from '../../stores/faults.js'
import type { Column } from '../columns/survey.js'
import type { Inspection } from './inspection.js'
import { pickSome } from './sample.js'
import { STRETCH_OBJECTS, type Stretch } from './stretch.js'

/** A listing also shows what gc has yet to remove. It is broken off at this many names, which bounds its cost. */
const MAX_LISTED = 1.2 * STRETCH_OBJECTS
/** Of the objects that a broken-off listing did not reach, this many are asked for by name. */
const MAX_ASKED = 24

/** An object that a store did not show as the census has it. It may be one that gc has rightly removed meanwhile. */
export interface Absentee {
  readonly object: Expected
  readonly column: Column
  /** The size that the store gave, if it has the object. */
  readonly bytes: number | undefined
}

async function callStore(inspection: Inspection, column: Column, { listings, singles }: Stretch): Promise<Absentee[]> {
  const { signal } = inspection
  const absentees: Absentee[] = []
  const compare = (object: Expected, bytes: number | undefined): void => {
    if (bytes !== object.bytes) absentees.push({ object, column, bytes })
  }
  const unreached: Expected[] = []
  let listed = 0
  await forEachAhead(listings, 4, async ([prefix, expected]) => {
    const sizes = new Map<string, number>()
    let whole = listed < MAX_LISTED
    if (whole) {
      for await (const { name, bytes } of column.store.list(prefix, { signal })) {
        sizes.set(name, bytes)
        whole = ++listed <= MAX_LISTED
        if (!whole) break
      }
    }
    for (const object of expected) {
      if (whole || sizes.has(object.name)) compare(object, sizes.get(object.name))
      else unreached.push(object)
    }
  })
  await forEachAhead([...singles, ...pickSome(unreached, MAX_ASKED)], 8, async (object) =>
    compare(object, await column.store.read(object.name, 0, new Uint8Array(), { signal })),
  )
  return absentees
}

/** Lists a stretch on every store, and compares names and sizes. `onFault` is told of a store that could not list. */
export async function callRoll(
  inspection: Inspection,
  stretch: Stretch,
  onFault: (report: StoreReport) => void,
): Promise<Absentee[]> {
  const call = (column: Column): Promise<Absentee[]> =>
    callStore(inspection, column, stretch).catch((error) => {
      onFault(inspection.failed(column, error))
      return []
    })
  return (await Promise.all(inspection.columns.filter((column) => inspection.reaches(column)).map(call))).flat()
}
