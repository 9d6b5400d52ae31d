// A versioned bucket as it was at some time.
import { GetBucketVersioningCommand, ListObjectVersionsCommand } from '@aws-sdk/client-s3'
import { MAX_LISTED_OBJECTS } from './listing.js'
import type { BucketLocation } from './location.js'
import { fault } from './reply.js'
import { refusalOf } from './s3-errors.js'
import type { S3Session } from './s3-session.js'
import { isObjectName, type Retention, type StoredObject, type StoreOptions } from './store.js'

const PAGE_KEYS = 1000
/** A listing is priced as twelve reads, so the versions that it shows are remembered, up to this many. */
const MAX_KNOWN = 100_000

interface Entry {
  readonly key: string
  readonly timeMs: number
  /** Absent for a deletion. */
  readonly version?: { readonly id: string; readonly bytes: number }
}

/** `undefined` also for a service that has no versions, and for credentials that may not ask. */
export function versioningOf(
  session: S3Session,
  Bucket: string,
  options?: StoreOptions,
): Promise<Retention | undefined> {
  return session.call('past', options, async (client, send) => {
    try {
      const { Status } = await client.send(new GetBucketVersioningCommand({ Bucket }), send)
      return Status === undefined ? undefined : { isSuspended: Status !== 'Enabled' }
    } catch (error) {
      const { status = 0, name } = refusalOf(error)
      if (name === 'AccessDenied' || [405, 501].includes(status)) return undefined
      throw error
    }
  })
}

export class PastVersions {
  readonly #session: S3Session
  readonly #place: BucketLocation
  readonly #timeMs: number
  readonly #known = new Map<string, string>()

  constructor(session: S3Session, place: BucketLocation, timeMs: number) {
    this.#session = session
    this.#place = place
    this.#timeMs = timeMs
  }

  async *list(prefix: string, options: StoreOptions | undefined): AsyncGenerator<StoredObject> {
    for await (const { key, version } of this.#latest(prefix, options)) {
      const name = key.slice(this.#place.prefix.length)
      if (!version || !isObjectName(name)) continue
      if (this.#known.size === MAX_KNOWN) this.#known.clear()
      this.#known.set(name, version.id)
      yield { name, bytes: version.bytes }
    }
  }

  /** Of all names that begin with this one, it comes first. */
  async versionOf(name: string, options: StoreOptions | undefined): Promise<string | undefined> {
    if (this.#known.has(name)) return this.#known.get(name)
    for await (const first of this.list(name, options)) return first.name === name ? this.#known.get(name) : undefined
    return undefined
  }

  /** For each key in order, its last version or deletion up to the time. */
  async *#latest(prefix: string, options: StoreOptions | undefined): AsyncGenerator<Entry> {
    let best: Entry | undefined
    for await (const entry of this.#entries(this.#place.prefix + prefix, options)) {
      if (entry.timeMs > this.#timeMs) continue
      if (best && best.key !== entry.key) yield best
      // Times may be whole seconds. Within one, a version beats a deletion, and the one listed first is the later.
      const wins =
        entry.key !== best?.key || entry.timeMs > best.timeMs || (entry.timeMs === best.timeMs && !best.version)
      if (wins) best = entry
    }
    if (best) yield best
  }

  async *#entries(Prefix: string, options: StoreOptions | undefined): AsyncGenerator<Entry> {
    let from: { KeyMarker?: string; VersionIdMarker?: string } = {}
    for (let seen = 0; seen < MAX_LISTED_OBJECTS; seen += PAGE_KEYS) {
      const input = { Bucket: this.#place.bucket, Prefix, MaxKeys: PAGE_KEYS, ...from }
      const page = await this.#session.call('past', options, (client, send) =>
        client.send(new ListObjectVersionsCommand(input), send),
      )
      if (page.IsTruncated === undefined) throw fault('it is not a listing of versions')
      const entries = [...(page.Versions ?? []), ...(page.DeleteMarkers ?? [])].map((listed): Entry => {
        const { Key: key, VersionId: id, LastModified } = listed
        const [timeMs, bytes] = [Number(LastModified), 'Size' in listed ? Number(listed.Size) : undefined]
        if (!key?.startsWith(Prefix) || !id || Number.isNaN(timeMs) || !Number.isSafeInteger(bytes ?? 0))
          throw fault('it lists a version outside the prefix, or without a time')
        return { key, timeMs, version: bytes === undefined ? undefined : { id, bytes } }
      })
      yield* entries.sort((a, b) => Buffer.compare(Buffer.from(a.key), Buffer.from(b.key)))
      if (!page.IsTruncated) return
      const next = { KeyMarker: page.NextKeyMarker, VersionIdMarker: page.NextVersionIdMarker }
      if (!next.KeyMarker || JSON.stringify(next) === JSON.stringify(from)) throw fault('its listing goes nowhere')
      from = next
      options?.onNextPage?.()
    }
    throw fault(`it lists more than ${MAX_LISTED_OBJECTS} versions`)
  }
}
