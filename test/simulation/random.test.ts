import './hooks.js'
import { createHash } from 'node:crypto'
import { setImmediate } from 'node:timers'
import { expect, onTestFinished, test, vi } from 'vitest'
import { disks } from './disks.js'
import { RandomRun } from './random-run.js'
import { LONG } from './simulation.js'
import { world } from './world.js'

const { SEEDS = LONG ? '100-599' : '0-6', STEPS = LONG ? '300' : '40' } = process.env

const [first, last = first] = SEEDS.split('-').map(Number)
if (!/^\d+(-\d+)?$/.test(SEEDS) || last < first) throw new Error('SEEDS must be a number, or a range such as 100-199.')
if (!/^\d+$/.test(STEPS)) throw new Error('STEPS must be a number.')

async function simulate(seed, steps, afterwards?) {
  const simulation = new RandomRun(seed)
  try {
    await simulation.run(steps)
    await afterwards?.(simulation)
    return simulation
  } catch (error) {
    const story = [JSON.stringify(simulation.shape), ...simulation.log.slice(-25)].join('\n')
    throw new Error(`${story}\nReplay it with: SEEDS=${seed} STEPS=${steps} npm run simulate`, { cause: error })
  } finally {
    await simulation.close()
    simulation.machine.dispose()
  }
}

for (let seed = first; seed <= last; seed++) {
  test(`random operations, faults and crashes lose nothing (seed ${seed})`, { timeout: 0 }, async () => {
    await simulate(seed, Number(STEPS))
  })
}

test('a seed replays the same run, down to the bytes on the disks, however long its real work takes', async () => {
  const outcome = async () => {
    // Races have the most room to differ.
    const { log } = await simulate(14, 15, async (simulation) => {
      for (let count = 0; count < 3; count++) await simulation.race()
    })
    const hash = createHash('sha256')
    for (const { name, node } of [...disks.values()].flatMap((disk) => disk.files()))
      hash.update(name).update(node.data)
    return [...log, hash.digest('hex')]
  }
  const first = await outcome()
  const turn = world.turn.bind(world)
  const slowly = (task) => async () => {
    for (let count = 0; count < 3; count++) await new Promise(setImmediate)
    return task()
  }
  const spy = vi.spyOn(world, 'turn').mockImplementation((task, isWrite) => turn(slowly(task), isWrite))
  onTestFinished(() => spy.mockRestore())
  expect(await outcome()).toEqual(first)
})
