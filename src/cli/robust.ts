import { type Command, InvalidArgumentError } from 'commander'
import type { CallOptions } from '../common/async.js'
import { codeOf } from '../common/errors.js'
import type { Source } from '../common/source.js'
import { plural, quote } from '../common/text.js'
import { failedAudit } from '../robust/audit.js'
import { type PlanOptions, planRobust } from '../robust/costs.js'
import { RobustFile } from '../robust/file.js'
import { checkSettings, type RobustSettings } from '../robust/shape-and-risk.js'
import type { RobustChange } from '../robust/types.js'
import { parseCount, parseSize } from './arguments.js'
import { type Input, withInput } from './input.js'
import { writeOutput } from './output.js'
import { Owner, type OwnerFlags } from './robust-owner.js'
import { auditLines, planLines, repairLines } from './robust-report.js'
import { action, EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

type PutFlags = OwnerFlags & Partial<RobustSettings> & { readonly force?: boolean }
type GetFlags = OwnerFlags & { readonly offset?: number; readonly length?: number; readonly force?: boolean }
type Edit = (file: RobustFile, options: CallOptions) => Promise<RobustChange>

const STORE = 'a folder or URL that holds this one file'
const PATH = 'a file, or - for standard input'

function parseProbability(text: string): number {
  if (Number(text) > 0 && Number(text) < 1) return Number(text)
  throw new InvalidArgumentError('It must be a probability, such as 1e-10.')
}

function put(session: Session, path: string, store: string, flags: PutFlags): Promise<number> {
  const settings = checkSettings(flags)
  return withInput(session, path, ({ chunks, size, doubts }) =>
    Owner.at(session, store, flags, async (owner) => {
      const options = { ...settings, ...owner.options(), ...session.call, size, overwrite: flags.force }
      const file = await RobustFile.put(owner.store, await owner.keyForPut(), chunks, options)
      const { location } = owner.store
      session.print({ ok: true, location, size: file.size, version: file.version, ...doubts() }, () => [
        `Stored ${formatSize(file.size)} at ${quote(location)}, version ${file.version}.`,
      ])
      return EXIT.fine
    }),
  )
}

function get(session: Session, store: string, path: string, flags: GetFlags): Promise<number> {
  return Owner.at(session, store, flags, (owner) =>
    owner.withFile(async (file) => {
      let healedBlocks = 0
      const onHeal = (blocks: number): void => {
        healedBlocks += blocks
      }
      const chunks = file.chunks({ ...session.call, offset: flags.offset, length: flags.length, onHeal })
      const size = await writeOutput(session, path, chunks, { force: flags.force })
      if (healedBlocks > 0) {
        session.warn(`Read around ${plural(healedBlocks, 'damaged block')}. Next: ${owner.command('repair')}`)
      }
      if (path === '-' || path === '/dev/stdout') return EXIT.fine
      const { location } = owner.store
      session.print({ ok: true, location, size, version: file.version, path, healedBlocks }, () => [
        `Restored ${quote(location)} to ${quote(path)}: ${formatSize(size)}, version ${file.version}.`,
      ])
      return EXIT.fine
    }),
  )
}

function audit(session: Session, store: string, flags: OwnerFlags & { readonly full?: boolean }): Promise<number> {
  return Owner.at(session, store, flags, async (owner) => {
    let headLost = false
    const report = await owner
      .withFile((file) => file.audit({ ...session.call, full: flags.full }))
      .catch((error) => {
        headLost = codeOf(error) === 'DATA_LOST'
        return failedAudit(error, 0) ?? Promise.reject(error)
      })
    const stores = [{ location: owner.store.location, status: report.status }]
    session.print({ ...report, stores }, () => auditLines(owner, report))
    if (headLost || report.lost.length > 0) return EXIT.lost
    return report.ok ? EXIT.fine : EXIT.damage
  })
}

function repair(session: Session, store: string, flags: OwnerFlags & { readonly zeroLost?: boolean }): Promise<number> {
  return Owner.at(session, store, flags, async (owner) => {
    const report = await owner.withFile((file) => file.repair({ ...session.call, zeroLost: flags.zeroLost }))
    session.print({ ...report, location: owner.store.location }, () => repairLines(owner, report))
    return report.ok ? EXIT.fine : EXIT.lost
  })
}

function change(
  session: Session,
  store: string,
  flags: OwnerFlags,
  edit: Edit,
  doubts?: Input['doubts'],
): Promise<number> {
  return Owner.at(session, store, flags, async (owner) => {
    const result = await owner.withFile((file) => edit(file, session.call))
    const { location } = owner.store
    const reshuffled = result.reshuffled > 0 ? ` Reshuffled ${plural(result.reshuffled, 'span')}.` : ''
    session.print({ ok: true, location, ...result, ...doubts?.() }, () => [
      `${quote(location)} is now version ${result.version}: ${formatSize(result.size)}.${reshuffled}`,
    ])
    return EXIT.fine
  })
}

function changeWith(
  session: Session,
  store: string,
  path: string,
  flags: OwnerFlags,
  edit: (data: Source) => Edit,
): Promise<number> {
  return withInput(session, path, ({ chunks, doubts }) => change(session, store, flags, edit(chunks), doubts))
}

async function plan(session: Session, size: number, flags: PlanOptions): Promise<number> {
  const result = planRobust(size, flags)
  session.print({ ok: true, ...result }, () => planLines(result, flags.groups ?? 1))
  return EXIT.fine
}

function withSettings(command: Command): Command {
  return command
    .option('--group-data <k>', 'data blocks in a group (default: 128)', parseCount)
    .option('--group-parity <d>', 'parity blocks in a group (default: 12)', parseCount)
    .option('--samples <n>', 'data blocks, and parity blocks, that an audit reads per span (default: 4096)', parseCount)
    .option(
      '--sigma <p>',
      'the accepted chance of damage that is neither found nor healed (default: 1e-10)',
      parseProbability,
    )
}

function withOwner(command: Command): Command {
  return command
    .option('--key <file>', 'the key, which the first put makes (default: robust/key in the vault folder)')
    .option('--state <file>', 'the last version seen, which exposes a rollback (default: in that folder too)')
}

function registerEdits(onStore: (name: string, description: string) => Command): void {
  for (const [name, description] of [
    ['update', 'overwrite bytes of the file, growing it if need be'],
    ['insert', 'put bytes into the file'],
  ] as const) {
    const handler = (
      session: Session,
      store: string,
      offset: number,
      path: string,
      flags: OwnerFlags,
    ): Promise<number> =>
      changeWith(session, store, path, flags, (data) => (file, options) => file[name](offset, data, options))
    onStore(name, description)
      .argument('<offset>', 'in bytes', parseSize)
      .argument('<path>', PATH)
      .action(action(handler))
  }
  const append = (session: Session, store: string, path: string, flags: OwnerFlags): Promise<number> =>
    changeWith(session, store, path, flags, (data) => (file, options) => file.append(data, options))
  onStore('append', 'add bytes to the end of the file').argument('<path>', PATH).action(action(append))

  const cut = (session: Session, store: string, offset: number, length: number, flags: OwnerFlags): Promise<number> =>
    change(session, store, flags, (file, options) => file.cut(offset, length, options))
  onStore('cut', 'take bytes out of the file')
    .argument('<offset>', 'in bytes', parseSize)
    .argument('<length>', 'in bytes', parseSize)
    .action(action(cut))

  const reshuffle = (session: Session, store: string, flags: OwnerFlags): Promise<number> =>
    change(session, store, flags, (file, options) => file.reshuffle(options))
  onStore('reshuffle', 'rewrite the file in new groups, which renews the update budget').action(action(reshuffle))
}

export function register(program: Command): void {
  const robust = program.command('robust').description('keep one file on a single store, with hidden parity')
  const onStore = (name: string, description: string): Command =>
    withOwner(robust.command(name).description(description).argument('<store>', STORE))

  withSettings(withOwner(robust.command('put').description('store a file')))
    .argument('<path>', PATH)
    .argument('<store>', STORE)
    .option('-f, --force', 'replace the robust file that is there')
    .action(action(put))
  onStore('get', 'restore the file or a range of it, healing as it goes')
    .argument('<out>', 'where to write it, or - for standard output')
    .option('--offset <size>', 'where the range begins', parseSize)
    .option('--length <size>', 'how long the range is, at most', parseSize)
    .option('-f, --force', 'replace a file that is in the way')
    .action(action(get))
  onStore('audit', 'check a random sample of data and parity')
    .option('--full', 'read every block')
    .action(action(audit))
  onStore('repair', 'find all damage and heal it')
    .option('--zero-lost', 'put zeros in place of bytes that cannot be rebuilt')
    .action(action(repair))
  registerEdits(onStore)
  withSettings(robust.command('plan').description('show the layout, guarantees and update costs for a size'))
    .argument('<size>', 'of the file', parseSize)
    .option('--groups <g>', 'the blocks that an update changes (default: 1)', parseCount)
    .action(action(plan))
}
