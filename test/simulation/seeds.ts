import './hooks.js'
import { test } from 'vitest'
import { RandomRun } from './random-run.js'
import { LONG } from './simulation.js'

const { SEEDS = LONG ? '100-599' : '0-6', STEPS = LONG ? '300' : '18' } = process.env

const [first, last = first] = SEEDS.split('-').map(Number)
if (!/^\d+(-\d+)?$/.test(SEEDS) || last < first) throw new Error('SEEDS must be a number, or a range such as 100-199.')
if (!/^\d+$/.test(STEPS)) throw new Error('STEPS must be a number.')

// Stack traces are dear, and a replay of the one seed gives them in full.
if (last > first) Error.stackTraceLimit = 3

export async function simulate(seed, steps, afterwards?) {
  const simulation = new RandomRun(seed)
  try {
    await simulation.run(steps)
    await afterwards?.(simulation)
    return simulation
  } catch (error) {
    const story = [JSON.stringify(simulation.shape), ...simulation.log.slice(-25)].join('\n')
    const replay = afterwards ? `The seed is ${seed}.` : `Replay it with: SEEDS=${seed} STEPS=${steps} npm run simulate`
    throw new Error(`${story}\n${replay}`, { cause: error })
  } finally {
    await simulation.close()
    simulation.machine.dispose()
  }
}

/** Declares a test for every other seed. Each half has a file of its own, and so a core of its own. */
export function testSeeds(half: 0 | 1) {
  if (first === last && first % 2 !== half) test.skip('the seed is in the other half')
  for (let seed = first + ((first + half) % 2); seed <= last; seed += 2) {
    test(`random operations, faults and crashes lose nothing (seed ${seed})`, {
      timeout: 2000 * Number(STEPS) + 60_000,
    }, async () => {
      await simulate(seed, Number(STEPS))
    })
  }
}
