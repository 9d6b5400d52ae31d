import { randomBytes } from 'node:crypto'
import { readdirSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join, relative, sep } from 'node:path'
import { openStore } from 'tallystick'
import { type Meter, meter } from './network.js'

const IN_FLIGHT = 16

/** Why no bucket can be used, if none can. */
export function whyNoBucket(): string | undefined {
  const unset = ['AWS_ENDPOINT_URL', 'AWS_ACCESS_KEY_ID', 'AWS_SECRET_ACCESS_KEY'].filter((name) => !process.env[name])
  if (unset.length > 0) return `It needs an S3 service. Set ${unset.join(', ')}.`
  if (process.env.AWS_ENDPOINT_URL?.startsWith('http://')) return undefined
  return 'Requests can be counted only if AWS_ENDPOINT_URL begins with http://.'
}

async function forEach<T>(items: readonly T[], work: (item: T) => Promise<unknown>): Promise<void> {
  const queue = items.values()
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item)
  }
  // Every worker ends before a failure is thrown, so that none writes to a bucket that is being removed.
  const outcomes = await Promise.allSettled(Array.from({ length: IN_FLIGHT }, worker))
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}

/** Copies a store's folder to a new bucket, and runs `work` with its location behind a meter. Then removes the bucket. */
export async function withBucket<T>(folder: string, work: (location: string, relay: Meter) => Promise<T>): Promise<T> {
  process.env.AWS_EC2_METADATA_DISABLED = 'true'
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true'
  const { AWS_ENDPOINT_URL: endpoint = '', AWS_REGION: region = 'us-east-1' } = process.env
  const { AWS_ACCESS_KEY_ID: accessKeyId = '', AWS_SECRET_ACCESS_KEY: secretAccessKey = '' } = process.env
  const { CreateBucketCommand, DeleteBucketCommand, S3Client } = await import('@aws-sdk/client-s3')
  const client = new S3Client({ endpoint, region, credentials: { accessKeyId, secretAccessKey }, forcePathStyle: true })
  const Bucket = `tallystick-bench-${randomBytes(6).toString('hex')}`
  const locationAt = (url: string): string => `s3://${Bucket}/vault?endpoint=${url}&region=${region}`
  const names = readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(folder, join(entry.parentPath, entry.name)).replaceAll(sep, '/'))

  await client.send(new CreateBucketCommand({ Bucket }))
  const [store, relay] = [await openStore(locationAt(endpoint)), await meter(endpoint)]
  try {
    await forEach(names, async (name) => store.write(name, await readFile(join(folder, name))))
    return await work(locationAt(relay.url), relay)
  } finally {
    relay.close()
    await forEach(names, (name) => store.delete(name))
    await client.send(new DeleteBucketCommand({ Bucket }))
    await store.close?.()
    client.destroy()
  }
}
