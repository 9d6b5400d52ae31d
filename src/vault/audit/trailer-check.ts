// A live token does not bind the first element of a block (see protocol/live.ts). A trailer's AES-GCM tag does, since it
// shows that the sealed fingerprints are the ones that the owner wrote.

import { mapAhead } from '../../common/async.js'
import { equalBytes } from '../../common/codec.js'
import { aggregateAt } from '../../kernels/extension.js'
import { fault, type StoreReport } from '../../stores/faults.js'
import { BLOCK_BYTES } from '../../stores/store.js'
import {
  FINGERPRINT_BYTES,
  fingerprintOffset,
  objectBytes,
  segmentName,
  trailerBytes,
} from '../../stores/vault-objects.js'
import { columnOfTrailer } from '../columns/column-proof.js'
import type { Column } from '../columns/survey.js'
import { readPart } from '../rows/blocks.js'
import type { Inspection } from './inspection.js'
import type { Probe, SampledRows } from './probe.js'
import { joinRows } from './probe.js'

/** The sealed fingerprints of some rows, if the store's trailer is authentic, and otherwise what is wrong with it. */
async function readPrints(
  inspection: Inspection,
  column: Column,
  { segment, blocks }: SampledRows,
): Promise<{ prints: Uint8Array[]; problem?: StoreReport }> {
  const start = segment.rows * BLOCK_BYTES
  const trailer = new Uint8Array(trailerBytes(segment.rows))
  if (!inspection.reaches(column)) return { prints: [], problem: column.fault }
  try {
    const { fault: problem } = await readPart(column, segment, start, trailer, inspection.signal)
    if (problem) return { prints: [], problem }
  } catch (error) {
    return { prints: [], problem: inspection.failed(column, error) }
  }
  if (columnOfTrailer(inspection.context, segment, trailer) !== column.column) {
    return { prints: [], problem: fault(column, 'corrupt', `${segmentName(segment)} has wrong fingerprints`) }
  }
  const offsets = blocks.map((block) => fingerprintOffset(objectBytes(segment.rows), block) - start)
  return { prints: offsets.map((offset) => trailer.slice(offset, offset + FINGERPRINT_BYTES)) }
}

/** Reads the trailer of one of a probe's segments, and blames the probe if it is not authentic. */
export async function checkTrailer(
  inspection: Inspection,
  column: Column,
  probe: Probe,
  rows: SampledRows,
): Promise<void> {
  const { problem } = await readPrints(inspection, column, rows)
  if (problem) probe.blame(problem, false)
}

/**
 * Reads the trailer of every sampled segment, and blames the probes unless the store's answer has the sum of authentic
 * fingerprints. The rows have their positions in the order of the probes.
 */
export async function checkAnswerByTrailers(
  inspection: Inspection,
  column: Column,
  probes: readonly Probe[],
  alpha: Uint8Array,
  answer: Uint8Array,
): Promise<void> {
  const all: Uint8Array[] = []
  let authentic = true
  for await (const { concerned, prints, problem } of mapAhead(joinRows(probes), 8, async (rows) => ({
    concerned: rows.probes,
    ...(await readPrints(inspection, column, rows)),
  }))) {
    all.push(...prints)
    if (problem) for (const probe of concerned) probe.blame(problem, false)
    authentic &&= !problem
  }
  if (!authentic) return
  const positions = all.map((_, index) => index + 1)
  const sum = await aggregateAt(alpha, Buffer.concat(all), FINGERPRINT_BYTES, positions)
  if (equalBytes(sum, answer.subarray(BLOCK_BYTES))) return
  for (const probe of probes)
    probe.blame(fault(column, 'corrupt', 'its response does not match its fingerprints'), false)
}
