import { writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import type { Command } from 'commander'
import { codeOf, TallystickError } from '../common/errors.js'
import { syncFolder } from '../common/files.js'
import { checkNewPassphrase, generatePassphrase, normalizePassphrase } from '../common/passphrase.js'
import { plural, quote } from '../common/text.js'
import { PASSPHRASE_WAYS } from './passphrases.js'
import { warnOfFault } from './report.js'
import { action, EXIT, type Session, usageError } from './session.js'

interface Flags {
  readonly generate?: string
}

/** The file is durable before anything depends on it, and is never an existing one. */
async function generateInto(session: Session, path: string): Promise<string> {
  const passphrase = await generatePassphrase()
  try {
    writeFileSync(path, `${passphrase}\n`, { flag: 'wx', mode: 0o600, flush: true })
  } catch (cause) {
    if (codeOf(cause) !== 'EEXIST') throw cause
    throw new TallystickError(
      'ALREADY_EXISTS',
      `${quote(path)} exists already. To use it, give it as --passphrase-file.`,
    )
  }
  await syncFolder(dirname(path))
  session.note(`The new passphrase is in ${quote(path)}. Keep it somewhere other than this machine.`)
  return passphrase
}

async function askForNew({ passphrases }: Session): Promise<string> {
  const typed = await passphrases.ask('A new passphrase, or just Enter to have one made: ')
  const passphrase = typed === '' ? await generatePassphrase() : await checkNewPassphrase(typed)
  const again = await passphrases.ask(
    typed === '' ? `Write this down: ${passphrase}\nNow type it: ` : 'The same again: ',
  )
  if (again.trim() !== '' && normalizePassphrase(again) === passphrase) return passphrase
  throw usageError('The two passphrases differ, so nothing was changed.')
}

async function newPassphrase(session: Session, { generate }: Flags): Promise<string> {
  if (generate !== undefined) return generateInto(session, generate)
  const given = session.passphrases.given()
  if (given !== undefined) return given
  if (session.passphrases.canAsk) return askForNew(session)
  throw usageError(`Give a passphrase ${PASSPHRASE_WAYS}, or have one generated with --generate FILE.`)
}

function depositCommand(session: Session, flags: Flags): Promise<number> {
  return session.withVault(async (vault) => {
    session.note('Every store will hold the key under this passphrase, and can try guesses at it offline, for ever.')
    const report = await vault.depositKey({ passphrase: await newPassphrase(session, flags), signal: session.signal })
    const locations = await vault.locations()
    session.print(report, () => [
      `The key is on ${plural(locations.length - report.faults.length, 'store')}.`,
      `The passphrase and any ${locations.length - vault.parity} of the stores recover everything: tallystick recover STORE...`,
      "Note down the stores' locations and credentials too, since they are not part of the deposit.",
    ])
    for (const fault of report.faults)
      warnOfFault(session, fault, 'it lacks this deposit, or still has the one before.')
    if (report.ok) return EXIT.fine
    session.note(`Once it answers: ${session.command('repair')}, and then ${session.command('gc')}`)
    return EXIT.damage
  })
}

function lockCommand(session: Session, flags: Flags): Promise<number> {
  return session.withVault(async (vault) => {
    await vault.lockKey({ passphrase: await newPassphrase(session, flags), signal: session.signal })
    session.print({ ok: true, keyFile: vault.keyFile, locked: true }, () => [
      `Locked ${quote(vault.keyFile)}. Every command now needs the passphrase: typed, or ${PASSPHRASE_WAYS}.`,
      'Copies that you made of the key file are as they were.',
    ])
    return EXIT.fine
  })
}

function unlockCommand(session: Session): Promise<number> {
  return session.withVault(async (vault) => {
    await vault.unlockKey()
    session.print({ ok: true, keyFile: vault.keyFile, locked: false }, () => [
      `${quote(vault.keyFile)} needs no passphrase.`,
    ])
    return EXIT.fine
  })
}

export function register(program: Command): void {
  const GENERATE = ['--generate <file>', 'make a strong passphrase, and write it to this new file'] as const
  const key = program.command('key').description('put the key on the stores or lock its file, under a passphrase')
  key
    .command('deposit')
    .description('put the key on every store, so that a passphrase recovers the vault')
    .option(...GENERATE)
    .action(action(depositCommand))
  key
    .command('lock')
    .description('put the key file under a passphrase')
    .option(...GENERATE)
    .action(action(lockCommand))
  key.command('unlock').description('take the passphrase off the key file').action(action(unlockCommand))
}
