import type { Command } from 'commander'
import { codeOf, TallystickError } from '../common/errors.js'
import { plural, quote } from '../common/text.js'
import type { StoreReport, Vault } from '../index.js'
import { warnOfFault } from './report.js'
import { action, EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

function openOther(session: Session, folder: string): Promise<Vault> {
  return session.open(folder).catch((cause) => {
    if (codeOf(cause) !== 'NO_VAULT') throw cause
    const message = `There is no vault at ${quote(folder)}. Make it first: tallystick --vault ${quote(folder)} init STORE...`
    throw new TallystickError('NO_VAULT', message, { cause })
  })
}

function copyCommand(session: Session, folder: string): Promise<number> {
  return session.withVault(async (vault) => {
    const onFault = (fault: StoreReport): void => warnOfFault(session, fault, 'the copy worked around it.')
    const other = await openOther(session, folder)
    const report = await vault.copyTo(other, { ...session.call, onFault }).finally(() => other.close())
    const { files, snapshots, addedBytes, existing, failures, faults } = report
    for (const { name, reason } of failures) session.note(`error: ${quote(name)} is not wholly copied: ${reason}.`)
    await session.printLong(report, () => [
      `Copied ${plural(files, 'file')} and ${plural(snapshots, 'snapshot')} to ${quote(other.folder)}, adding ${formatSize(addedBytes)}.`,
      ...(existing > 0 ? [`It already had ${existing} more.`] : []),
      ...(failures.length > 0 ? ['NOT EVERYTHING WAS COPIED, so keep this vault.'] : []),
    ])
    for (const fault of faults) warnOfFault(session, fault, 'it missed a write.')
    if (faults.length > 0) session.note(`Next: tallystick --vault ${quote(other.folder)} repair`)
    if (failures.length > 0) return failures.some(({ lost }) => lost) ? EXIT.lost : EXIT.failure
    return faults.length > 0 ? EXIT.damage : EXIT.fine
  })
}

export function register(program: Command): void {
  program
    .command('copy')
    .description('send another vault every file, version and snapshot that it lacks')
    .argument('<other-vault>', 'the folder of that vault')
    .action(action(copyCommand))
}
