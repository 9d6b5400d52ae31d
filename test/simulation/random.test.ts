import './hooks.js'
import { createHash } from 'node:crypto'
import { setImmediate } from 'node:timers'
import { expect, onTestFinished, test, vi } from 'vitest'
import { disks } from './disks.js'
import { simulate, testSeeds } from './seeds.js'
import { world } from './world.js'

testSeeds(0)

test('a seed replays the same run, down to the bytes on the disks, however long its real work takes', async () => {
  const outcome = async () => {
    // Races, streams and timers have the most room to differ.
    const { log } = await simulate(14, 5, async (simulation) => {
      for (const step of ['slowRead', 'race', 'harmPublicFile', 'outliveLease']) await simulation.step(step)
      const store = simulation.stores[0]
      simulation.honest.delete(store)
      Object.assign(disks.get(store), { callsLeft: 9, hangs: true })
      for (const step of ['audit', 'edit', 'race']) await simulation.step(step)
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
