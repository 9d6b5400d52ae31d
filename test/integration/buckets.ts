import { randomBytes } from 'node:crypto'
import {
  CreateBucketCommand,
  DeleteBucketCommand,
  DeleteObjectCommand,
  ListObjectVersionsCommand,
  PutBucketVersioningCommand,
  paginateListObjectsV2,
  S3Client,
} from '@aws-sdk/client-s3'
import { onTestFinished } from 'vitest'
import { forEachAhead } from '../../src/common/async.js'

const missing = ['AWS_ENDPOINT_URL', 'AWS_ACCESS_KEY_ID', 'AWS_SECRET_ACCESS_KEY'].filter((name) => !process.env[name])
if (missing.length > 0) throw new Error(`The integration tests need an S3 service. Set ${missing.join(', ')}.`)

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true'
export const { AWS_ENDPOINT_URL: endpoint, AWS_ACCESS_KEY_ID: accessKeyId } = process.env
export const { AWS_SECRET_ACCESS_KEY: secretAccessKey, AWS_REGION: region = 'us-east-1' } = process.env

/** The SDK as it comes, to check and damage buckets without our own code. */
export const client = new S3Client({
  endpoint,
  region,
  credentials: { accessKeyId, secretAccessKey },
  forcePathStyle: true,
  requestChecksumCalculation: 'WHEN_REQUIRED',
  responseChecksumValidation: 'WHEN_REQUIRED',
})

export async function keysIn(Bucket) {
  const keys = []
  for await (const page of paginateListObjectsV2({ client }, { Bucket })) {
    keys.push(...(page.Contents ?? []).map(({ Key }) => Key))
  }
  return keys
}

async function removeVersions(Bucket) {
  for (;;) {
    const { Versions = [], DeleteMarkers = [] } = await client.send(new ListObjectVersionsCommand({ Bucket }))
    if (Versions.length + DeleteMarkers.length === 0) return
    await forEachAhead([...Versions, ...DeleteMarkers], 16, ({ Key, VersionId }) =>
      client.send(new DeleteObjectCommand({ Bucket, Key, VersionId })),
    )
  }
}

/** A bucket that is removed when the current test ends. */
export async function newBucket({ versioned = false } = {}) {
  const Bucket = `tallystick-test-${randomBytes(6).toString('hex')}`
  await client.send(new CreateBucketCommand({ Bucket }))
  if (versioned)
    await client.send(new PutBucketVersioningCommand({ Bucket, VersioningConfiguration: { Status: 'Enabled' } }))
  onTestFinished(async () => {
    if (versioned) await removeVersions(Bucket)
    await forEachAhead(await keysIn(Bucket), 16, (Key) => client.send(new DeleteObjectCommand({ Bucket, Key })))
    await client.send(new DeleteBucketCommand({ Bucket }))
  })
  return Bucket
}
