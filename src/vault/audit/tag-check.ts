import { at } from '../../common/check.js'
import { equalBytes } from '../../common/codec.js'
import { TAG_BYTES } from '../../kernels/bls.js'
import { fault, type StoreReport } from '../../stores/faults.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import { tagsName } from '../../stores/vault-objects.js'
import { GROUP_BYTES, GROUP_ROWS, groupName, groupsIn, KEY_OBJECT, tagsBytes } from '../../tickets/tags.js'
import type { Column } from '../columns/survey.js'
import type { Segment } from '../format/geometry.js'
import { readPart, sizeFault } from '../rows/blocks.js'
import { auditKeyOf } from '../rows/tags.js'
import type { Inspection } from './inspection.js'
import { drawRanks } from './sample.js'

/**
 * Checks one of a segment's tags on every store against the rows that the same store holds. If they differ, one of the
 * two is damaged. The tag that is made here for the comparison never leaves this function.
 */
export function checkOneTag(inspection: Inspection, segment: Segment): Promise<(StoreReport | undefined)[]> {
  const { context, signal } = inspection
  const groups = groupsIn(segment.rows)
  const index = at(drawRanks(groups, 1), 0)
  const name = tagsName(segment)
  const check = async (column: Column): Promise<StoreReport | undefined> => {
    const data = new Uint8Array(Math.min(GROUP_ROWS, segment.rows - index * GROUP_ROWS) * BLOCK_BYTES)
    const stored = new Uint8Array(TAG_BYTES)
    const offset = tagsBytes(segment.rows) - (groups - index) * TAG_BYTES
    const problem =
      (await readPart(column, segment, index * GROUP_BYTES, data, signal)).fault ??
      sizeFault(column, name, await column.store.read(name, offset, stored, { signal }), tagsBytes(segment.rows))
    if (problem) return problem
    if ((await column.store.read(KEY_OBJECT, 0, new Uint8Array(), { signal })) === undefined) {
      return fault(column, 'missing', `it does not have ${KEY_OBJECT}`)
    }
    const group = groupName({ write: segment.write, segment: segment.index, index })
    const right = at(await auditKeyOf(context).tag([group], [{ column: column.column, data }]), 0)
    return equalBytes(right, stored) ? undefined : fault(column, 'corrupt', `${name} does not fit its segment`)
  }
  const reached = inspection.columns.filter((column) => inspection.reaches(column))
  return Promise.all(reached.map((column) => check(column).catch((error) => inspection.failed(column, error))))
}
