import { readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { throwIfAborted } from '../../common/errors.js'
import { lockedKey, writeKeyFile, writeLockedKeyFile } from '../../common/key-file.js'
import { checkNewPassphrase } from '../../common/passphrase.js'
import type { PassphraseOptions } from '../deposit/deposit.js'
import { KEY_FILE } from '../format/settings.js'
import type { Context } from './open.js'

/** Replaces the key file with one under a passphrase, whole or not at all. */
export async function lockKey(
  { folder, keys }: Context,
  { passphrase, workFactor, signal }: PassphraseOptions,
): Promise<void> {
  const locked = await lockedKey(keys.reveal(), await checkNewPassphrase(passphrase), workFactor)
  throwIfAborted(signal)
  await writeLockedKeyFile(join(folder, KEY_FILE), locked)
  await removeLeftovers(folder)
}

export function unlockKey({ folder, keys }: Context): Promise<void> {
  return writeKeyFile(join(folder, KEY_FILE), keys.reveal())
}

/** An unlock that was killed may have left the key in a temporary file. */
async function removeLeftovers(folder: string): Promise<void> {
  for (const name of await readdir(folder))
    if (/^key\.[0-9a-f]{12}\.tmp$/.test(name)) await rm(join(folder, name), { force: true })
}
