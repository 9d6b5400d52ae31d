import { createHash } from 'node:crypto'
import {
  DeleteObjectCommand,
  GetObjectCommand,
  HeadObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
} from '@aws-sdk/client-s3'
import { checkInteger } from '../common/check.js'
import { MAX_LISTED_OBJECTS } from './listing.js'
import type { BucketLocation } from './location.js'
import { escapePart } from './location-parts.js'
import { fault, rangeHeader, readRange } from './reply.js'
import { Transient } from './retry.js'
import { replyOf } from './s3-client.js'
import { refusalOf } from './s3-errors.js'
import { PastVersions, versioningOf } from './s3-past.js'
import { S3Session } from './s3-session.js'
import type { Retention } from './store.js'
import {
  checkObjectName,
  checkObjectSize,
  checkPrefix,
  isObjectName,
  type Store,
  type StoredObject,
  type StoreOptions,
} from './store.js'

const PAGE_KEYS = 1000

interface Address {
  readonly Bucket: string
  readonly Key: string
  readonly VersionId?: string
}

/** What tells this place from another: one bucket name may exist at several providers. */
function nameOf({ bucket, prefix, options }: BucketLocation): string {
  const path = escapePart(`${bucket}/${prefix}`.slice(0, -1))
  const deciding = options.endpoint ? (['endpoint'] as const) : (['credentials-file', 'profile'] as const)
  const pairs = deciding.flatMap((name) => (options[name] ? [`${name}=${escapePart(options[name])}`] : []))
  return `s3://${path}${pairs.length > 0 ? `?${pairs.join('&')}` : ''}`
}

function isSize(value: unknown): value is number {
  return typeof value === 'number' && Number.isSafeInteger(value) && value >= 0
}

/** A store under a prefix of an S3 bucket: one key for each object. */
export class S3Store implements Store {
  readonly location: string
  readonly reportsProgress = true
  readonly #place: BucketLocation
  readonly #session: S3Session

  constructor(place: BucketLocation) {
    this.location = nameOf(place)
    this.#place = place
    this.#session = new S3Session(place.options)
  }

  async write(name: string, data: Uint8Array, options?: StoreOptions): Promise<void> {
    const ContentMD5 = createHash('md5').update(checkObjectSize(data)).digest('base64')
    const input = { ...this.#addressOf(name), Body: data, ContentMD5 }
    await this.#session.call('write', options, async (client, send) => {
      // Any web server can answer 200.
      const { ETag } = await client.send(new PutObjectCommand(input), send)
      if (!ETag) throw fault('it does not confirm the write with an ETag')
    })
  }

  async read(name: string, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    return this.#read(this.#addressOf(name), offset, into, options)
  }

  async *list(prefix: string, options?: StoreOptions): AsyncIterable<StoredObject> {
    const root = this.#place.prefix
    const input = { Bucket: this.#place.bucket, Prefix: root + checkPrefix(prefix), MaxKeys: PAGE_KEYS }
    let token: string | undefined
    for (let seen = 0; seen < MAX_LISTED_OBJECTS; ) {
      const page = await this.#session.call('list', options, (client, send) =>
        client.send(new ListObjectsV2Command({ ...input, ContinuationToken: token }), send),
      )
      if (page.IsTruncated === undefined) throw fault('it is not a listing')
      for (const { Key, Size } of page.Contents ?? []) {
        if (!Key?.startsWith(input.Prefix) || !isSize(Size)) throw fault('it lists a key outside the prefix')
        const name = Key.slice(root.length)
        if (isObjectName(name)) yield { name, bytes: Size }
      }
      if (!page.IsTruncated) return
      if (!page.NextContinuationToken || page.NextContinuationToken === token) throw fault('its listing goes nowhere')
      token = page.NextContinuationToken
      options?.onNextPage?.()
      seen += Math.max(PAGE_KEYS, page.Contents?.length ?? 0)
    }
    throw fault(`it lists more than ${MAX_LISTED_OBJECTS} objects`)
  }

  async delete(name: string, options?: StoreOptions): Promise<void> {
    const address = this.#addressOf(name)
    await this.#session.call('delete', options, (client, send) =>
      client.send(new DeleteObjectCommand(address), send).catch((error) => {
        if (refusalOf(error).name !== 'NoSuchKey') throw error
      }),
    )
  }

  retention(options?: StoreOptions): Promise<Retention | undefined> {
    return versioningOf(this.#session, this.#place.bucket, options)
  }

  asOf(timeMs: number): Pick<Store, 'read' | 'list'> {
    const past = new PastVersions(this.#session, this.#place, timeMs)
    return {
      list: (prefix, options) => past.list(checkPrefix(prefix), options),
      read: async (name, offset, into, options) => {
        const address = this.#addressOf(name)
        const VersionId = await past.versionOf(name, options)
        return VersionId === undefined ? undefined : this.#read({ ...address, VersionId }, offset, into, options)
      },
    }
  }

  close(): Promise<void> {
    return this.#session.close()
  }

  async #read(address: Address, offset: number, into: Uint8Array, options?: StoreOptions): Promise<number | undefined> {
    const Range = rangeHeader(checkInteger('offset', offset), into)
    return this.#session.call(address.VersionId ? 'past' : 'read', options, async (client, send) => {
      try {
        const reply = replyOf((await client.send(new GetObjectCommand({ ...address, Range }), send)).Body)
        if (!reply) throw fault('it has no body')
        return await readRange(reply, offset, into)
      } catch (error) {
        const refusal = refusalOf(error)
        if (refusal.status === 404 && /^NoSuch(Key|Version)$/.test(refusal.name)) return undefined
        if (refusal.status !== 416) throw error
      }
      const { ContentLength } = await client.send(new HeadObjectCommand(address), send)
      if (isSize(ContentLength) && ContentLength <= offset) return ContentLength
      throw new Transient('The bucket refuses a range that lies within the object.')
    })
  }

  #addressOf(name: string): Address {
    return { Bucket: this.#place.bucket, Key: this.#place.prefix + checkObjectName(name) }
  }
}
