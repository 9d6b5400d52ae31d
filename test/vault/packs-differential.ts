import { expect } from 'vitest'
import { collect } from '../../src/common/async.js'
import { seeded } from '../support/random.js'

// The last two sort one way as UTF-8 and the other way as UTF-16.
const NAMES = ['a', 'a/b', 'a/b/c', 'a0', 'folder/a/', 'pack/x', '\0', '\uffee', '\u{10ffff}']

/** A result without what must differ between two vaults, and with bytes in a form that compares quickly. */
function comparable(result) {
  const replace = (key, value) => {
    if (key === 'storedAt') return undefined
    return value instanceof Uint8Array ? Buffer.from(value).toString('base64') : value
  }
  return JSON.stringify(result instanceof Uint8Array ? replace('', result) : result, replace)
}

function drawCall(random, packedBelow) {
  const name = random.pick(NAMES)
  const size = () =>
    random.pick([0, 1, random.int(600), random.int(600), random.int(packedBelow), packedBelow - 1, packedBelow])
  const [offset, length] = [random.pick([0, 1, random.int(600), random.int(packedBelow)]), random.int(300)]
  const data = random.bytes(size())
  const source = random.pick([() => data, () => [data.subarray(0, 7), data.subarray(7)]])
  const version = random.pick([undefined, 1 + random.int(6)])
  const attributes = random.pick([{}, { mode: random.int(0o1000), modifiedMs: random.int(2 ** 41) }])
  const isPublic = random.int(12) === 0
  const put = (overwrite) => (vault) => vault.put(name, source(), { ...attributes, overwrite, public: isPublic })
  const calls = {
    put: put(false),
    overwrite: put(true),
    overwriteAgain: put(true),
    update: (vault) => vault.update(name, offset, source()),
    append: (vault) => vault.append(name, data.subarray(0, length)),
    insert: (vault) => vault.insert(name, offset, source()),
    cut: (vault) => vault.cut(name, offset, length),
    zero: (vault) => vault.zero(name, offset, length),
    remove: (vault) => vault.remove(name),
    get: (vault) => vault.get(name, { version }),
    range: (vault) => vault.get(name, { offset, length }),
    stream: async (vault) => new Uint8Array(Buffer.concat(await collect(vault.stream(name, { version, offset })))),
    stat: (vault) => vault.stat(name),
    versions: (vault) => vault.versions(name),
    list: (vault) => collect(vault.list(name.slice(0, offset % 3).toWellFormed())),
  }
  const kind = random.pick(Object.keys(calls))
  return { label: `${kind} ${JSON.stringify(name)}`, call: calls[kind] }
}

async function everythingIn(vault) {
  const versions = []
  for await (const { name } of vault.list()) {
    for (const info of await vault.versions(name)) versions.push(info, await vault.get(name, { version: info.version }))
  }
  const { files, size } = await vault.status()
  const audited = (await vault.audit({ full: true })).files.map(({ name, version, ok }) => [name, version, ok])
  return { versions, files, size, audited }
}

/**
 * Makes the same seeded calls on a vault of format 1 and on `other`, and requires the same results and errors. `midway`
 * runs after half of them.
 */
export async function expectSameBehaviour(first, other, { seed, steps, packedBelow, midway }) {
  const random = seeded(seed)
  const codes = new Set()
  const compare = async (label, call) => {
    const outcomeOf = (vault) => call(vault).catch(({ code, message }) => ({ code, message }))
    const [expected, actual] = await Promise.all([first, other].map(outcomeOf))
    expect(comparable(actual), label).toBe(comparable(expected))
    codes.add(expected.code ?? 'done')
  }
  for (let step = 0; step < steps; step++) {
    if (step === steps >> 1) await midway?.()
    const { label, call } = drawCall(random, packedBelow)
    await compare(`step ${step}: ${label}`, call)
    if (random.int(25) === 0) await compare(`step ${step}: gc`, async (vault) => (await vault.gc()).ok)
  }
  await compare('at the end', everythingIn)
  expect([...codes].sort()).toEqual(['ALREADY_EXISTS', 'INVALID_ARGUMENT', 'NOT_FOUND', 'done'])
  expect([(await first.status()).format, (await other.status()).format]).toEqual([1, 2])
}
