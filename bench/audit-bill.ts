// What each depth of audit costs on S3: counted for a few files, and scaled to a terabyte.
import type { AuditOptions } from 'tallystick'
import { type Contents, passedAudit, STORES, withStage, withStores } from './audit-stage.js'
import { withBucket } from './bucket.js'
import { figure, progress, type Section } from './harness.js'
import type { Traffic } from './network.js'
import { GiB, MiB } from './workbench.js'

const TERABYTE = 1024 * GiB
const DAYS = 30
/** AWS list prices in dollars. Its gigabyte is a GiB. */
const PRICE = { listing: 0.005 / 1000, read: 0.0004 / 1000, byteOut: 0.09 / GiB }
/** The most rounds that a file's precomputed tokens have. */
const TOKEN_ROUNDS = 256

function dollarsFor({ requests, listings, bytesOut }: Traffic): number {
  return listings * PRICE.listing + (requests - listings) * PRICE.read + bytesOut * PRICE.byteOut
}

function rowsFor(contents: Contents): Promise<string[][]> {
  const { files, fileBytes } = contents
  const label = `${files} × ${fileBytes / MiB} MiB`
  progress(`Counting the bill for ${label}`)
  return withStage(contents, (stage) =>
    withBucket(stage.folders[0] ?? '', async (bucket, relay) => {
      const count = (depth: string, options: AuditOptions): Promise<string[]> =>
        withStores(stage, stage.folders.with(0, bucket), async (vault) => {
          relay.take()
          await passedAudit(vault, options)
          const traffic = relay.take()
          const scale = options.quick ? 1 : TERABYTE / (files * fileBytes)
          const counts = [traffic.requests - traffic.listings, traffic.listings, traffic.bytesOut, scale]
          const dollars = dollarsFor(traffic) * scale * STORES * DAYS
          return [label, depth, ...counts.map((value) => value.toLocaleString('en-US')), figure(dollars)]
        })
      const rows = [await count('Quick', { quick: true }), await count('Plain', {})]
      await withStores(stage, stage.folders, (vault) => passedAudit(vault, { rounds: TOKEN_ROUNDS }))
      return [...rows, await count('Plain, tokens used up', {}), await count('Full', { full: true })]
    }),
  )
}

export async function billSection(quick: boolean): Promise<Section> {
  const rows = await rowsFor({ files: quick ? 1 : 8, fileBytes: 32 * MiB })
  if (!quick) rows.push(...(await rowsFor({ files: 1, fileBytes: GiB })))
  return {
    title: 'A month of daily audits of a terabyte on S3',
    note:
      'One audit of a small vault is counted on the wire, at the one column that is a bucket. The cost is that count ' +
      `times the scale, ${STORES} stores and ${DAYS} days. The scale takes the number of files to 1 TiB of them. A quick ` +
      'audit is not scaled, though in a larger vault fewer of its reads merge and it lists more. Prices are $0.0004 for ' +
      '1,000 GETs, $0.005 for 1,000 LISTs and $0.09 for a GiB out, headers included.',
    columns: ['Counted on', 'Depth', 'GETs', 'LISTs', 'Bytes out', 'Scale', 'Dollars a month'],
    rows,
  }
}
