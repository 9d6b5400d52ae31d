import { codeOf } from '../../common/errors.js'
import type { ByteRange } from '../../common/ranges.js'
import { Faults, fault, faultFrom, type StoreReport } from '../../stores/faults.js'
import { KEY_OBJECT } from '../../tickets/tags.js'
import type { Column } from '../columns/survey.js'
import { currentDeposit } from '../records/deposit.js'
import { sizeFault } from '../rows/blocks.js'
import { keyObjects } from '../rows/tags.js'
import type { Inspection } from './inspection.js'

/** What checking some objects found, and what was still wrong afterwards. */
export class Verdict {
  readonly found = new Faults()
  readonly left = new Faults()

  merge(other: Verdict): void {
    this.found.add(...other.found.list())
    this.left.add(...other.left.list())
  }

  /** A fault that stays. */
  add(report: StoreReport | undefined): void {
    this.found.add(report)
    this.left.add(report)
  }
}

/** What is wrong with a store's copy of an object, or with a range of it, if anything. Throws if it cannot be read. */
export async function compareObject(
  column: Column,
  name: string,
  right: Uint8Array,
  signal: AbortSignal | undefined,
  { offset, length }: ByteRange = { offset: 0, length: right.length },
): Promise<StoreReport | undefined> {
  const part = right.subarray(offset, offset + length)
  const stored = new Uint8Array(part.length)
  const size = await column.store.read(name, offset, stored, { signal })
  const wrong = Buffer.compare(stored, part) === 0 ? undefined : fault(column, 'corrupt', `${name} has wrong bytes`)
  return sizeFault(column, name, size, right.length) ?? wrong
}

/**
 * Replaces a store's object, and reads it back: a store may acknowledge a write and keep nothing. False unless the store
 * now has it. After a failure the store may still hold the buffer.
 */
export async function rewrite(
  inspection: Inspection,
  column: Column,
  name: string,
  bytes: Uint8Array,
  problem: StoreReport,
  verdict: Verdict,
): Promise<boolean> {
  const { signal } = inspection
  verdict.found.add(problem)
  if (column.fault) {
    verdict.left.add(problem)
    return false
  }
  try {
    await column.store.write(name, bytes, { signal })
    const still = await compareObject(column, name, bytes, signal)
    if (still) verdict.left.add({ ...still, detail: `${still.detail}, although it acknowledged the repair` })
    return !still
  } catch (error) {
    const { detail } = faultFrom(column, error)
    verdict.left.add({ ...problem, detail: `${problem.detail}, and writing it failed: ${detail}` })
    if (codeOf(error) === 'STORE_UNREACHABLE') inspection.failed(column, error)
    return false
  }
}

/** Compares each store's copy of an object with the right bytes, and if `mend` is set replaces those that differ. */
export async function scrubObject(
  inspection: Inspection,
  name: string,
  bytesFor: (column: number) => Uint8Array,
  mend: boolean,
): Promise<Verdict> {
  const verdict = new Verdict()
  const scrub = async (column: Column): Promise<void> => {
    const right = bytesFor(column.column)
    let problem = column.fault
    if (inspection.reaches(column)) {
      try {
        problem = inspection.attribute(await compareObject(column, name, right, inspection.signal))
      } catch (error) {
        problem = inspection.failed(column, error)
      }
    }
    if (problem && mend) await rewrite(inspection, column, name, right, problem, verdict)
    else verdict.add(mend ? await inspection.persist(column, name) : problem)
  }
  await Promise.all(inspection.columns.map(scrub))
  return verdict
}

const keyVerdicts = new WeakMap<Inspection, Promise<Verdict>>()

/** `scrubObject` for the stores' copies of the public key, once for all the files of an inspection. */
export function scrubKeyObjects(inspection: Inspection, mend: boolean): Promise<Verdict> {
  const verdict =
    keyVerdicts.get(inspection) ??
    keyObjects(inspection.context).then((bytesFor) => scrubObject(inspection, KEY_OBJECT, bytesFor, mend))
  keyVerdicts.set(inspection, verdict)
  return verdict
}

/** `scrubObject` for the deposit of the key, if there is one. */
export async function scrubDeposit(inspection: Inspection, mend: boolean): Promise<Verdict> {
  const deposit = await currentDeposit(inspection.context)
  return deposit ? scrubObject(inspection, deposit.name, () => deposit.file, mend) : new Verdict()
}
