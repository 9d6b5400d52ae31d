import './hooks.js'
import { onTestFinished, test } from 'vitest'
import { RandomRun, SNAPSHOT_WEIGHTS } from './random-run.js'
import { LONG } from './simulation.js'

const { SEEDS = LONG ? '100-169' : '0', STEPS = LONG ? '100' : '12' } = process.env
const [first, last = first] = SEEDS.split('-').map(Number)

test.each(Array.from({ length: last - first + 1 }, (_, index) => first + index))(
  'random backups, faults and crashes lose no snapshot (seed %i)',
  { timeout: 2000 * Number(STEPS) + 60_000 },
  async (seed) => {
    const simulation = new RandomRun(seed, 2)
    onTestFinished(() => simulation.close().finally(() => simulation.machine.dispose()))
    await simulation.run(Number(STEPS), SNAPSHOT_WEIGHTS).catch((cause) => {
      throw new Error([JSON.stringify(simulation.shape), ...simulation.log.slice(-25)].join('\n'), { cause })
    })
  },
)
