// What a failure of the SDK means, and what may be said of it.
import { type ErrorCode, messageOf, TallystickError } from '../common/errors.js'
import { localTroubleIn } from '../common/local-trouble.js'
import { busyFor, reworded, Transient, transientFor } from './retry.js'
import type { Exchange } from './s3-client.js'

/** Words in camel case, perhaps after a service's name and a dot. Keys that a provider makes never look like that. */
const CODE = /^(?:(?:[A-Z]{2,4}|[A-Z][a-z]{2,11})\.)?(?:X|KMS)?(?:[A-Z][a-z]{1,15}){1,8}$/
/** What the SDK calls an error that has no code, or a reply that it cannot parse. */
const NO_CODE = /^(?:Unknown|(?:Unknown|Type|Syntax|Range)?Error)$/
const THROTTLED =
  /SlowDown|Throttl|TooManyRequests|(?:Request|Rate|Bandwidth)LimitExceeded|^(?:ServiceUnavailable|ServerBusy)$/
const PASSING = /^(?:RequestTimeout|BadDigest|IncompleteBody|InternalError|OperationAborted|KMS\.(?:KMS)?Internal\w*)$/
const BAD_KEY =
  /^(?:InvalidAccessKey(?:Id)?|SignatureDoesNotMatch|InvalidSecurity|(?:Expired|Invalid)Token|TokenRefreshRequired)$/
const ARCHIVED = ' The object is archived. Restore it, and keep the prefix out of storage classes that need a restore.'
const KMS =
  " Check that the bucket's KMS key is enabled, and allows these credentials kms:GenerateDataKey and kms:Decrypt."

const EXPLANATIONS: ReadonlyMap<string, readonly [ErrorCode, string]> = new Map([
  ['NoSuchBucket', ['STORE_UNREACHABLE', ' Create the bucket, or check its name and endpoint.']],
  ['PermanentRedirect', ['STORE_UNREACHABLE', ' Check the endpoint and the region.']],
  ['AuthorizationHeaderMalformed', ['STORE_DENIED', ' Check the region.']],
  ['RequestTimeTooSkewed', ['STORE_DENIED', " Check this machine's clock."]],
  ['ExpiredToken', ['STORE_DENIED', ' Renew the credentials.']],
  ['TokenRefreshRequired', ['STORE_DENIED', ' Renew the credentials.']],
  ['InvalidObjectState', ['STORE_DENIED', ARCHIVED]],
  ['QuotaExceeded', ['STORE_FULL', ' The bucket is full.']],
  ['XMinioAdminBucketQuotaExceeded', ['STORE_FULL', ' The bucket is full.']],
])

const PERMISSIONS = {
  read: 's3:GetObject and s3:ListBucket. Without s3:ListBucket, an object that is only absent is refused too',
  write: 's3:PutObject',
  list: 's3:ListBucket',
  delete: 's3:DeleteObject',
  past: 's3:GetBucketVersioning, s3:ListBucketVersions and s3:GetObjectVersion',
}

export type Action = keyof typeof PERMISSIONS

/** The HTTP status and the S3 code of an error of the SDK. */
export function refusalOf(error: unknown): { status?: number; name: string } {
  const { name, $metadata } = Object(error) as { name?: unknown; $metadata?: { httpStatusCode?: number } }
  const isCode = typeof name === 'string' && CODE.test(name) && !NO_CODE.test(name)
  return { status: $metadata?.httpStatusCode, name: isCode ? name : '' }
}

/** Whether the bucket does not know the key, as opposed to knowing it and forbidding the request. */
export function refusesKey(error: unknown): boolean {
  const { status, name } = refusalOf(error)
  return status === undefined || status === 401 || BAD_KEY.test(name)
}

/** The region that a refusal says the bucket is in. It becomes part of a host name, so its form is checked. */
export function regionIn(error: unknown, { reply }: Exchange): string | undefined {
  if (!reply || ![301, 307, 400].includes(reply.status)) return undefined
  const region = reply.headers['x-amz-bucket-region'] ?? (Object(error) as { Region?: unknown }).Region
  return typeof region === 'string' && /^[a-z0-9][a-z0-9-]{0,62}$/i.test(region) ? region : undefined
}

/**
 * Keeps only the status and the code: a provider's message may quote the access key or the signed request. A code that
 * holds one of `secrets` is not shown either.
 */
export function explain(
  error: unknown,
  action: Action,
  exchange: Exchange,
  secrets: readonly string[],
): TallystickError {
  // The SDK hangs the raw exchange on errors that pass through it.
  const own = localTroubleIn(error) ?? error
  if (own instanceof TallystickError) return reworded(own, own.message)
  const { name } = refusalOf(error)
  if (name === 'CredentialsProviderError') return new TallystickError('STORE_DENIED', 'No credentials were found.')
  if (!exchange.reply) {
    return new TallystickError('STORE_UNREACHABLE', 'No request could be made. Check the endpoint and the region.')
  }
  const { status, headers } = exchange.reply
  const shown = name && !secrets.some((secret) => name.includes(secret)) ? ` (${name})` : ''
  const message = `The bucket answered HTTP ${status}${shown}.`
  if (THROTTLED.test(name)) return busyFor(headers, message)
  if (PASSING.test(name) && status !== 503) return new Transient(message)
  if (status < 300) return new TallystickError('STORE_FAULT', "The store's reply is wrong: it is not an S3 document.")
  if (!name && exchange.proxy) {
    const doubt = `The reply (HTTP ${status}) is not an S3 document, and may be from the proxy ${exchange.proxy}.`
    return transientFor(status, headers, doubt) ?? new TallystickError('STORE_UNREACHABLE', doubt)
  }
  const [code, advice] = EXPLANATIONS.get(name) ?? []
  if (code) return new TallystickError(code, message + advice)
  if (status === 507) return new TallystickError('STORE_FULL', message)
  const transient = transientFor(status, headers, message)
  if (transient) return transient
  if (name.startsWith('KMS') || (status === 403 && /\bkms:[A-Z]/.test(messageOf(error)))) {
    return new TallystickError('STORE_DENIED', message + KMS)
  }
  if (status === 401 || BAD_KEY.test(name))
    return new TallystickError('STORE_DENIED', `${message} Check the credentials.`)
  if (status !== 403) return new TallystickError('STORE_UNREACHABLE', message)
  return new TallystickError('STORE_DENIED', `${message} Check that the credentials allow ${PERMISSIONS[action]}.`)
}
