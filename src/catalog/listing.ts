import type { Database } from './database.js'
import { type EntryRecord, type EntryRow, IS_NEWEST, toEntry } from './entries.js'
import { after, rangeOf } from './names.js'
import { type FileRecord, type FileRow, toFile } from './records.js'

const PAGE = { own: 256, packed: 1024 }

/** A live file with rows of its own, and the manifest of its newest version unless the catalog has lost that. */
export interface OwnHead extends FileRecord {
  readonly generation: number
  readonly manifest: Uint8Array | null
}

type OwnRow = FileRow & { name: Uint8Array } & Pick<OwnHead, 'generation' | 'manifest'>

const OWN = `SELECT files.*, head.generation, head.manifest FROM files LEFT JOIN revisions head
  ON head.file = files.id AND head.stamp = files.stamp AND head.generation =
    (SELECT MAX(generation) FROM revisions WHERE file = files.id AND stamp = files.stamp AND expired = 0)
  WHERE name >= ? AND name < ? ORDER BY name LIMIT ${PAGE.own}`
const PACKED = `SELECT * FROM entries WHERE name >= ? AND name < ? AND ${IS_NEWEST} ORDER BY name LIMIT ${PAGE.packed}`

/** Merges two pages, as far as both reach. Gives the last name that was taken if there may be more. */
function merge(
  own: readonly OwnRow[],
  packed: readonly EntryRow[],
  heads: (OwnHead | EntryRecord)[],
): Uint8Array | undefined {
  let last: Uint8Array | undefined
  for (let [i, j] = [0, 0]; ; ) {
    if (i === PAGE.own || j === PAGE.packed) return last
    const [file, entry] = [own[i], packed[j]]
    const order = file && entry ? Buffer.compare(file.name, entry.name) : file ? -1 : 1
    if (file && (order < 0 || (order === 0 && file.version >= (entry?.version ?? 0)))) {
      heads.push({ ...toFile(file), generation: file.generation, manifest: file.manifest })
    } else if (entry) heads.push(toEntry(entry))
    else return undefined
    last = order < 0 ? file?.name : entry?.name
    if (order <= 0) i++
    if (order >= 0) j++
  }
}

/** Pages of the newest versions of the live files whose names begin with `prefix`, in the order of their UTF-8 bytes. */
export async function* listHeads(driver: Database, prefix: string): AsyncGenerator<(OwnHead | EntryRecord)[]> {
  const [first, end] = rangeOf(prefix)
  for (let from: Uint8Array | undefined = first; from; ) {
    const start: Uint8Array = from
    const [own, packed] = await driver.transaction(
      'read',
      async (sql): Promise<[OwnRow[], EntryRow[]]> => [
        await sql<OwnRow>(OWN, start, end),
        driver.format === 2 ? await sql<EntryRow>(PACKED, start, end) : [],
      ],
    )
    const heads: (OwnHead | EntryRecord)[] = []
    const last = merge(own, packed, heads)
    yield heads
    from = last && after(last)
    if (from) await new Promise(setImmediate)
  }
}
