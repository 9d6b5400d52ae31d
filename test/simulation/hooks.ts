// Puts the real vault, catalog and directory store into the simulated world. Import it before any of them.
import { vi } from 'vitest'
import { calls, isSimulated, readBlocks, readRange } from './disks.js'
import { remembering, textOf } from './shortcuts.js'
import { world } from './world.js'

vi.mock('node:fs/promises', async (original) => {
  const real = await original()
  const WRITES = ['rename', 'unlink']
  const route = (name) => [
    name,
    (...args) => world.call(() => (isSimulated(args[0]) ? calls : real)[name](...args), WRITES.includes(name)),
  ]
  const routed = Object.fromEntries(Object.keys(calls).map(route))
  // The owner's folder is real, and the calls on its files take their turns too.
  const open = async (path, ...args) => {
    const file = await routed.open(path, ...args)
    if (isSimulated(path)) return file
    const inTurn = (name) => [name, (...rest) => world.turn(() => file[name](...rest))]
    return Object.fromEntries(['write', 'sync', 'datasync', 'close'].map(inTurn))
  }
  return { ...real, ...routed, open }
})

vi.mock('node:timers/promises', () => ({ setTimeout: (ms) => world.sleep(ms) }))

// Otherwise a task that yields would run on for as long as a real job happened to take.
vi.stubGlobal('setImmediate', (task) => void world.turn(() => task()))

vi.mock('node:os', async (original) => ({ ...(await original()), availableParallelism: () => 2 }))

vi.mock('node:crypto', async (original) => ({
  ...(await original()),
  randomBytes: (length) => Buffer.from(world.entropy.bytes(length)),
  randomFillSync(target) {
    new Uint8Array(target.buffer, target.byteOffset, target.byteLength).set(world.entropy.bytes(target.byteLength))
    return target
  },
}))

vi.mock('../../src/common/process.js', () => ({
  processName: () => `0-${world.process}`,
  instanceName: () => '0123456789abcdef',
  hasEnded: (name) => name !== `0-${world.process}`,
}))

// The owner's disk never fills up here, and a new reserve at every boot would be most of the work.
vi.mock('../../src/catalog/reserve.js', () => ({
  Reserve: class {
    fill = () => true
    release = () => false
  },
}))

vi.mock('../../src/kernels/addon.js', async (original) => {
  const { addon } = await original()
  const inTurn = (job) =>
    function (...args) {
      const result = job.apply(this, args)
      if (!(result instanceof Promise)) return result
      result.catch(() => {})
      return world.turn(() => result)
    }
  const rows = addon.RowCodec.prototype
  for (const name of ['seal', 'open', 'mend']) rows[name] = inTurn(rows[name])
  const functions = Object.entries(addon).filter(([name, value]) => /^[a-z]/.test(name) && value instanceof Function)
  return {
    addon: {
      ...addon,
      ...Object.fromEntries(functions.map(([name, job]) => [name, inTurn(job)])),
      blsDeriveKey: inTurn(remembering(addon.blsDeriveKey, textOf)),
      blsDecodeKey: inTurn(remembering(addon.blsDecodeKey, textOf)),
      readRange: (...args) => world.call(() => readRange(...args)),
      readBlocks: (...args) => world.call(() => readBlocks(...args)),
    },
  }
})
