import type { Section, Settings } from './harness.js'
import { manyFiles } from './many-files.js'
import { realTree } from './real-tree.js'
import { smallGets, smallPuts } from './small-calls.js'

/** By their names for `--only`. */
const COUNTS = { '100k': 100_000, million: 1_000_000 }

export async function run({ quick, wants }: Settings): Promise<Section[]> {
  const counts = Object.entries(COUNTS).flatMap(([name, count]) => (wants(name) ? count / (quick ? 200 : 1) : []))
  return [
    ...(wants('tree') ? await realTree(quick) : []),
    ...(wants('puts') ? await smallPuts(quick) : []),
    ...(wants('reads') ? await smallGets() : []),
    ...(await manyFiles(counts)),
  ]
}
