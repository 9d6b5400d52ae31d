import './hooks.js'
import { expect, onTestFinished, test } from 'vitest'
import { change } from './changes.js'
import { disks } from './disks.js'
import { Simulation } from './simulation.js'

test('a disk that goes silent at any call of a put is left tidy by repair and gc in the same process', async () => {
  const simulation = new Simulation(0, { data: 1, parity: 2, keep: 1, segmentRows: 2 })
  onTestFinished(() => simulation.close().then(() => simulation.machine.dispose()))
  await simulation.create()
  const store = simulation.stores[1]
  const disk = disks.get(store)
  let halfWritten = 0
  for (let calls = 0, degraded = true; degraded; calls++) {
    simulation.honest.delete(store)
    disk.callsLeft = calls
    degraded = (await simulation.change(change('put', 'f', 0, simulation.random.bytes(5000)))).value.degraded
    halfWritten += disk.files().filter(({ name }) => name.includes('.tmp-')).length
    await simulation.heal()
    await simulation.expectTidyAfterGc()
  }
  expect(halfWritten).toBeGreaterThan(0)
})

test('what a repair finds on a disk that went silent in a put outlasts a power cut', async () => {
  const simulation = new Simulation(0, { data: 1, parity: 2, keep: 1, segmentRows: 2 })
  onTestFinished(() => simulation.close().then(() => simulation.machine.dispose()))
  await simulation.create()
  const store = simulation.stores[1]
  for (let calls = 0, degraded = true; degraded; calls++) {
    simulation.honest.delete(store)
    disks.get(store).callsLeft = calls
    degraded = (await simulation.change(change('put', 'f', 0, simulation.random.bytes(5000)))).value.degraded
    await simulation.heal()
    const afterPowerCut = [...disks].map(([location, disk]) => [location, disk.copy(() => false)])
    await simulation.boot({ ...simulation.image(), disks: afterPowerCut })
    await simulation.open()
    const { stores } = await simulation.vault.audit({ full: true })
    expect(
      stores.filter(({ status }) => status !== 'ok'),
      `silent after ${calls} calls`,
    ).toEqual([])
  }
})
