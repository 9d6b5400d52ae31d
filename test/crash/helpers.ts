import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { collect } from '../../src/common/async.js'
import { TallystickError, Vault } from '../../src/index.js'
import { scratch } from '../support/scratch.js'
import { expectBytes, opened } from '../support/vault.js'

/** Runs `meanwhile` just before a call of a method: the next, or the one after `skipped` others. */
export function before(object, method, meanwhile, skipped = 0) {
  const real = object[method]
  let calls = 0
  object[method] = async (...args) => {
    if (calls++ === skipped) await meanwhile()
    return real.apply(object, args)
  }
}

export async function recovered({ keyFile, stores }, folder = join(scratch(), 'vault')) {
  const report = await Vault.recover(folder, { keyFile, stores })
  return { report, folder, vault: await opened(folder, { stores }) }
}

export function refuseManifests(stores, error = new TallystickError('STORE_FULL', 'No space left.')) {
  for (const store of stores) {
    store.before = (method, name) => method === 'write' && name.startsWith('manifests/') && Promise.reject(error)
  }
}

/** Copies a vault's folder to `backup`. Gives the vault opened again, and the copy as `old`. */
export async function withCopy(made) {
  await made.vault.close()
  const backup = join(scratch(), 'backup')
  cpSync(made.folder, backup, { recursive: true })
  const { stores } = made
  return { ...made, backup, vault: await opened(made.folder, { stores }), old: await opened(backup, { stores }) }
}

/** The vault has exactly these files, with these bytes. */
export async function expectFiles(vault, files) {
  expect((await collect(vault.list())).map(({ name }) => name)).toEqual(Object.keys(files).sort())
  for (const [name, bytes] of Object.entries(files)) expectBytes(await vault.get(name), bytes)
}

/** The first `quick` cases, or all of them under `npm run simulate`. */
export function firstOf(quick, cases) {
  return process.env.npm_lifecycle_event === 'simulate' ? cases : cases.slice(0, quick)
}
