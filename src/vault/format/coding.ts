import { createRowCodec, type RowCodec, type RowSpan } from '../../kernels/rows.js'
import { deriveScheme, type Scheme } from '../../protocol/scheme.js'
import type { Segment } from './geometry.js'
import type { Secrets } from './keys.js'

export interface Coding {
  readonly scheme: Scheme
  readonly codec: RowCodec
}

const codings = new WeakMap<Secrets, Coding>()

/** The vault's secret code, made on first use. */
export function codingOf(context: Secrets): Coding {
  let coding = codings.get(context)
  if (!coding) {
    const { dataColumns, parityColumns } = context.geometry
    const scheme = deriveScheme(context.keys.derive('scheme'), dataColumns, parityColumns)
    coding = { scheme, codec: createRowCodec(dataColumns, parityColumns, scheme.points, scheme.fingerprintKey) }
    codings.set(context, coding)
  }
  return coding
}

/** Some of a segment's rows, by default all, as the codec takes them. */
export function spanOf(context: Secrets, segment: Segment, firstRow = segment.firstRow, rows = segment.rows): RowSpan {
  return { key: context.keys.write(segment.write), segment: segment.index, firstRow, rows }
}
