import type { Command } from 'commander'
import { at } from '../common/check.js'
import { checkOwner } from '../common/owner-fingerprint.js'
import { plural, quote } from '../common/text.js'
import { MAX_TICKET_BYTES, type TicketAudit, type VerifyReport, verifyTickets } from '../index.js'
import { parseCount } from './arguments.js'
import { withInput } from './input.js'
import { writeOutput } from './output.js'
import { firstFew, storeGrid } from './report.js'
import { action, EXIT, type Session } from './session.js'
import { formatSize } from './sizes.js'

type Audited = TicketAudit & { readonly ticket: string }

const STALE = {
  removed: 'the file was removed',
  replaced: 'this version is no longer kept',
  compacted: 'this version was moved to new blocks',
} as const

function ticketCommand(
  session: Session,
  name: string,
  out: string,
  flags: { at?: number; force?: boolean },
): Promise<number> {
  return session.withVault(async (vault) => {
    const { text, version, owner, warnings } = await vault.issueTicket(name, {
      signal: session.signal,
      version: flags.at,
    })
    async function* chunks(): AsyncGenerator<Uint8Array> {
      yield Buffer.from(text)
    }
    await writeOutput(session, out, chunks(), { force: flags.force })
    for (const warning of warnings) session.warn(warning)
    const fingerprint = [
      `Owner's fingerprint: ${owner}`,
      'Send it apart from the ticket, so that the auditor can insist on it with --owner.',
    ]
    if (out === '-' || out === '/dev/stdout') {
      for (const line of fingerprint) session.note(line)
      return EXIT.fine
    }
    session.print({ ok: true, name, version, ticket: out, owner, warnings }, () => [
      `Wrote a ticket for ${quote(name)}, version ${version}, to ${quote(out)}. Anyone can audit with: tallystick verify TICKET`,
      ...fingerprint,
    ])
    return EXIT.fine
  })
}

function readTicket(session: Session, path: string): Promise<Uint8Array> {
  return withInput(session, path, async ({ chunks }) => {
    const parts: Buffer[] = []
    let bytes = 0
    for await (const chunk of chunks) {
      parts.push(Buffer.from(chunk))
      bytes += chunk.length
      if (bytes > MAX_TICKET_BYTES) break
    }
    return Buffer.concat(parts)
  })
}

function problemOf({ ticket, version, stale, stores }: Audited): string {
  const faults = stores.filter(({ status }) => status !== 'ok').map(({ column, status }) => `store ${column} ${status}`)
  const problem = stale
    ? `stale, since the owner has signed that ${STALE[stale.reason]}. No store is at fault; ask for a new ticket.`
    : faults.join(', ')
  return `  ${quote(ticket)}, version ${version}: ${problem}`
}

function verifyLines(report: VerifyReport, files: readonly Audited[]): string[] {
  const checked = files.filter(({ stale }) => !stale)
  const faulty = report.stores.filter(({ status }) => status !== 'ok').length
  const odds = checked.reduce((least, file) => Math.min(least, file.detectionProbability), 1)
  const outcome = faulty === 0 ? 'every store passed' : `${plural(faulty, 'store')} FAILED`
  const summary = [
    `Verified ${plural(checked.length, 'ticket')} with ${formatSize(report.bytesMoved)} of requests and proofs: ${outcome}.`,
    ...storeGrid(report.stores),
    odds === 1
      ? 'Every block was sampled.'
      : `Damage to 1% of a store's blocks is found at least ${Math.floor(odds * 1000) / 10}% of the time. Less can go unseen.`,
  ]
  const outdated = checked.filter(({ version, newestVersion }) => newestVersion > version)
  return [
    ...(checked.length > 0 ? summary : ['Nothing could be verified.']),
    ...firstFew([...new Set(files.map(({ owner }) => `Owner's fingerprint: ${owner}`))]),
    ...firstFew(files.filter(({ ok }) => !ok).map(problemOf)),
    ...firstFew(
      outdated.map(
        (file) =>
          `  ${quote(file.ticket)} is for version ${file.version}; there is now a version ${file.newestVersion}.`,
      ),
    ),
  ]
}

async function verifyCommand(
  session: Session,
  paths: string[],
  flags: { samples?: number; owner?: string },
): Promise<number> {
  const { samples } = flags
  const owner = flags.owner === undefined ? undefined : checkOwner('--owner', flags.owner)
  const tickets: Uint8Array[] = []
  for (const path of paths) tickets.push(await readTicket(session, path))
  const labels = paths.map((path) => (path === '-' ? 'Standard input' : `The ticket ${quote(path)}`))
  const report = await verifyTickets(tickets, { ...session.call, owner, labels, samples, timeoutMs: session.timeoutMs })
  const files = report.files.map((file, index) => ({ ticket: at(paths, index), ...file }))
  session.print({ ...report, files }, () => verifyLines(report, files))
  if (report.stores.some(({ status }) => status !== 'ok')) return EXIT.damage
  return report.ok ? EXIT.fine : EXIT.failure
}

export function register(program: Command): void {
  program
    .command('ticket')
    .description('let a third party audit a file that was stored with --public')
    .argument('<name>', 'a file in the vault')
    .argument('<out>', 'where to write the ticket, or - for standard output')
    .option('--at <version>', 'one of the retained versions', parseCount)
    .option('-f, --force', 'replace a file that is in the way')
    .action(action(ticketCommand))
  program
    .command('verify')
    .description('audit the stores that tickets name, with no vault and no key')
    .argument('<tickets...>', 'ticket files, or - for standard input')
    .option('--owner <fingerprint>', 'refuse tickets of any other owner; "ticket" prints the fingerprint')
    .option('--samples <n>', 'groups of blocks that each store must prove (default: enough for 99%)', parseCount)
    .action(action(verifyCommand))
}
