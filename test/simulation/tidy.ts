// What the catalog says that the stores must hold, and whether any of that is of no use.
import { expect } from 'vitest'
import { isHidden } from '../../src/catalog/names.js'
import { isPack } from '../../src/catalog/records.js'
import { segmentName } from '../../src/stores/vault-objects.js'
import { survey } from '../../src/vault/columns/survey.js'
import { piecesOf } from '../../src/vault/format/extents.js'
import { openContents } from '../../src/vault/format/pack.js'
import { readRun } from '../../src/vault/packs/ranges.js'
import { membersOf } from '../../src/vault/records/pack-records.js'
import { extentsOf, revisionOf, sizeOf } from '../../src/vault/records/revisions.js'
import { Fetcher } from '../../src/vault/rows/fetch.js'
import { Fingerprints } from '../../src/vault/rows/fingerprints.js'
import { RowReader } from '../../src/vault/rows/row-reader.js'

/** Gives the names of a pack's versions. Its manifest must name no others, and its rows must hold no other bytes. */
async function versionsIn(context, pack) {
  const { entries } = await membersOf(context, pack)
  const contents = openContents(context.keys, pack, await context.catalog.packs.contents(pack.file))
  expect(contents.entries.length, 'a pack names only retained versions').toBe(entries.length)
  const reader = new RowReader(new Fingerprints(new Fetcher(context, (await survey(context, 'patient')).columns, {})))
  const whole = { name: 'pack', start: 0, size: sizeOf(pack) }
  const [bytes] = await readRun(reader, pack, [whole], whole)
  for (const { start, size } of entries) bytes.fill(0, start, start + size)
  expect(bytes.some(Boolean), 'a pack holds bytes of no retained version').toBe(false)
  return entries.map(({ name }) => name)
}

/** The number of retained manifests, a name for each version that they hold, and the segments that have dead rows. */
export async function takeStock(context) {
  const deadRows = new Map<string, Set<number>>()
  const versions = []
  let manifests = 0
  for await (const { revisions } of context.catalog.states()) {
    manifests += revisions.length
    for (const revision of revisions.map((record) => revisionOf(context, record))) {
      versions.push(...(isPack(revision) ? await versionsIn(context, revision) : [revision.name ?? []].flat()))
      for (const { segment, row, rows } of piecesOf(context.geometry, await extentsOf(context, revision))) {
        const name = segmentName(segment)
        if (!deadRows.has(name)) deadRows.set(name, new Set(Array(segment.rows).keys()))
        for (let each = 0; each < rows; each++) deadRows.get(name).delete(row - segment.firstRow + each)
      }
    }
  }
  return {
    manifests,
    versions: versions.filter((name) => !isHidden(name)).sort(),
    wasteful: [...deadRows].filter(([, rows]) => rows.size > 0),
  }
}
