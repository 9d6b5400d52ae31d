import { Readable } from 'node:stream'
import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3'
import { type ErrorCode, TallystickError } from '../common/errors.js'
import type { Reply } from './reply.js'
import { Transient, transientFor } from './retry.js'
import type { Transport } from './transport.js'

/** More than a page of 1,000 keys of the greatest length. */
const MAX_DOCUMENT_BYTES = 4 << 20
const QUIET_VARIABLE = 'AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED'

const EXPLANATIONS: Readonly<Record<string, readonly [ErrorCode, string]>> = {
  NoSuchBucket: ['STORE_UNREACHABLE', ' Create the bucket, or check its name and endpoint.'],
  PermanentRedirect: ['STORE_UNREACHABLE', ' Check the endpoint and the region.'],
  AuthorizationHeaderMalformed: ['STORE_DENIED', ' Check the region.'],
  RequestTimeTooSkewed: ['STORE_DENIED', " Check this machine's clock."],
  ExpiredToken: ['STORE_DENIED', ' Renew the credentials.'],
  QuotaExceeded: ['STORE_FULL', ' The bucket is full.'],
  XMinioAdminBucketQuotaExceeded: ['STORE_FULL', ' The bucket is full.'],
}

/** A request as the SDK hands it over, signed. */
interface SignedRequest {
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

/** The SDK's own handler would collect an endless error or listing, and waits for ever by default. */
async function handle(transport: Transport, request: SignedRequest, signal: AbortSignal | undefined): Promise<object> {
  const query = Object.entries(request.query ?? {}).flatMap(([name, values]) =>
    [values].flat().map((value) => `${escapeStrictly(name)}=${escapeStrictly(value ?? '')}`),
  )
  const reply = await transport.send({
    origin: `${request.protocol}//${request.hostname}${request.port ? `:${request.port}` : ''}`,
    path: query.length > 0 ? `${request.path}?${query.join('&')}` : request.path,
    method: request.method,
    headers: request.headers,
    body: typeof request.body === 'string' ? Buffer.from(request.body) : request.body,
    signal,
  })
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
      requestHandler: {
        handle: (request: SignedRequest, options?: { abortSignal?: AbortSignal }) =>
          handle(transport, request, options?.abortSignal),
      },
    })
  } finally {
    if (before === undefined) delete process.env[QUIET_VARIABLE]
    else process.env[QUIET_VARIABLE] = before
  }
}

/** The HTTP status and the S3 code of an error of the SDK. */
export function refusalOf(error: unknown): { status?: number; name: string } {
  const { name, $metadata } = Object(error) as { name?: unknown; $metadata?: { httpStatusCode?: number } }
  const isCode = typeof name === 'string' && /^X?(?:[A-Z][a-z]+){2,8}$/.test(name)
  return { status: $metadata?.httpStatusCode, name: isCode ? name : '' }
}

/** Keeps only the status and the code: a provider's message may quote the access key or the signed request. */
export function explain(error: unknown): TallystickError {
  if (error instanceof TallystickError) {
    // The SDK hangs the raw exchange on errors that pass through it.
    return error instanceof Transient ? new Transient(error.message) : new TallystickError(error.code, error.message)
  }
  const { status, name } = refusalOf(error)
  if (name === 'CredentialsProviderError') return new TallystickError('STORE_DENIED', 'No credentials were found.')
  if (status === undefined) {
    return new TallystickError('STORE_UNREACHABLE', 'No request could be made. Check the endpoint and the region.')
  }
  if (status < 300) return new TallystickError('STORE_FAULT', "The store's reply is wrong: it is not an S3 document.")
  const message = `The bucket answered HTTP ${status}${name && ` (${name})`}.`
  const [code, advice] = EXPLANATIONS[name] ?? []
  if (code) return new TallystickError(code, message + advice)
  if (status === 507) return new TallystickError('STORE_FULL', message)
  if (status === 401 || status === 403) return new TallystickError('STORE_DENIED', `${message} Check the credentials.`)
  if (['RequestTimeout', 'BadDigest', 'IncompleteBody'].includes(name)) return new Transient(message)
  return transientFor(status, {}, message) ?? new TallystickError('STORE_UNREACHABLE', message)
}
