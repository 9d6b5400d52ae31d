import { Readable } from 'node:stream'
import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3'
import type { Reply } from './reply.js'
import type { StoreOptions } from './store.js'
import type { Transport } from './transport.js'

/** More than a page of 1,000 keys of the greatest length. */
const MAX_DOCUMENT_BYTES = 4 << 20
const QUIET_VARIABLE = 'AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED'

/** One attempt at a call: whom it tells of its progress, and what its last request met. */
export interface Exchange extends Pick<StoreOptions, 'onMoved' | 'onDelay'> {
  /** The time in the signature. */
  signedAt?: number
  reply?: Pick<Reply, 'status' | 'headers'>
  /** The name of a proxy that could have replied in the bucket's place. */
  proxy?: string
}

/** The options of `S3Client.send`, which the SDK hands on to the request handler. */
export interface Send {
  readonly abortSignal?: AbortSignal
  readonly exchange?: Exchange
}

/** A request as the SDK hands it over, signed. */
export interface SignedRequest {
  readonly protocol: string
  readonly hostname: string
  readonly port?: number
  readonly method: string
  readonly path: string
  readonly query?: Readonly<Record<string, string | string[] | null>>
  readonly headers: Readonly<Record<string, string>>
  readonly body?: Uint8Array | string
}

/** The reply behind the body that the SDK returns for an object. */
const replies = new WeakMap<object, Reply>()

export function replyOf(body: object | undefined): Reply | undefined {
  return body && replies.get(body)
}

function escapeStrictly(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`)
}

function timeOfSignature({ headers }: SignedRequest): number {
  return Date.parse((headers['x-amz-date'] ?? '').replace(/^(....)(..)(..T..)(..)/, '$1-$2-$3:$4:'))
}

/** The SDK's own handler would collect an endless error or listing, and waits for ever by default. */
export async function handle(transport: Transport, request: SignedRequest, send: Send = {}): Promise<object> {
  const { abortSignal: signal, exchange = {} } = send
  const origin = `${request.protocol}//${request.hostname}${request.port ? `:${request.port}` : ''}`
  exchange.reply = undefined
  exchange.signedAt = timeOfSignature(request)
  const query = Object.entries(request.query ?? {}).flatMap(([name, values]) =>
    [values].flat().map((value) => `${escapeStrictly(name)}=${escapeStrictly(value ?? '')}`),
  )
  const reply = await transport.send({
    origin,
    path: query.length > 0 ? `${request.path}?${query.join('&')}` : request.path,
    method: request.method,
    headers: request.headers,
    body: typeof request.body === 'string' ? Buffer.from(request.body) : request.body,
    signal,
    onMoved: exchange.onMoved,
    onDelay: exchange.onDelay,
  })
  exchange.reply = reply
  exchange.proxy = transport.forwarderFor(origin)
  const isObject = reply.status < 300 && request.headers.range !== undefined
  const isBodiless = request.method === 'HEAD'
  if (isBodiless) reply.discard()
  const body = Readable.from(isObject || isBodiless ? [] : [await reply.bytes(MAX_DOCUMENT_BYTES)])
  if (isObject) replies.set(body, reply)
  // The SDK would parse an object's other headers, and could throw with the reply still open.
  return { response: { statusCode: reply.status, headers: isObject ? {} : reply.headers, body } }
}

export function createClient(settings: S3ClientConfig, transport: Transport): S3Client {
  // The SDK warns that its later releases will drop Node 20. We depend on one that has not.
  const before = process.env[QUIET_VARIABLE]
  process.env[QUIET_VARIABLE] = 'true'
  try {
    return new S3Client({
      ...settings,
      maxAttempts: 1,
      expectContinueHeader: false,
      // Several providers refuse the newer checksums. Content-MD5 works everywhere.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      requestHandler: { handle: (request: SignedRequest, send?: Send) => handle(transport, request, send) },
    })
  } finally {
    if (before === undefined) delete process.env[QUIET_VARIABLE]
    else process.env[QUIET_VARIABLE] = before
  }
}
