import type { S3ClientConfig } from '@aws-sdk/client-s3'
import { fromIni } from '@aws-sdk/credential-provider-ini'
import { parseKnownFiles } from '@smithy/core/config'
import { TallystickError } from '../common/errors.js'
import { quote } from '../common/text.js'
import { type BucketLocation, readOptionFile } from './location.js'
import { reworded, Transient } from './retry.js'
import { handle, type Send, type SignedRequest } from './s3-client.js'
import type { Transport } from './transport.js'

type Options = BucketLocation['options']
type Section = Readonly<Record<string, string | undefined>>

interface Keys {
  readonly accessKeyId: string
  readonly secretAccessKey: string
  readonly sessionToken?: string
}

export interface Settings extends S3ClientConfig {
  readonly endpoint: string | undefined
  readonly region: string
  /** Whether something outside this process can replace the credentials, as it cannot in the environment. */
  readonly canRotate: boolean
}

function denied(message: string): TallystickError {
  return new TallystickError('STORE_DENIED', message)
}

/** Keys go into headers, and the errors for a bad header would repeat them. */
function keysOf(id: string | undefined, secret: string | undefined, session: string | undefined): Keys | undefined {
  const keys = { accessKeyId: id?.trim() ?? '', secretAccessKey: secret?.trim() ?? '' }
  if (!keys.accessKeyId || !keys.secretAccessKey) return undefined
  const sessionToken = session?.trim() || undefined
  if (/^[!-~]+$/.test(keys.accessKeyId + (sessionToken ?? ''))) return { ...keys, sessionToken }
  throw denied('The access key or the session token holds a character that is not printable ASCII.')
}

function keysInEnvironment(prefix: string): Keys | undefined {
  const { env } = process
  return keysOf(env[`${prefix}_ACCESS_KEY_ID`], env[`${prefix}_SECRET_ACCESS_KEY`], env[`${prefix}_SESSION_TOKEN`])
}

/** One section of a file in the AWS credentials format. The SDK's reader knows only UTF-8, and hides a missing file. */
function readSection(path: string, profile: string): Section {
  const values = new Map<string, string>()
  let current = 'default'
  for (const line of readOptionFile(path, 'credentials').split('\n')) {
    const text = line.replace(/(?:^|\s)[#;].*/, '').trim()
    const heading = /^\[(?:profile\s)?([^\]]*)\]$/.exec(text)?.[1]
    const [, name, , value = ''] = /^(?:export\s+)?(\w+)\s*=\s*(["']?)(.*)\2$/.exec(text) ?? []
    if (heading !== undefined) current = heading.trim()
    else if (name && current === profile) values.set(name.toLowerCase(), value)
  }
  return Object.fromEntries(values)
}

function keysInSection(section: Section, path: string, profile: string): Keys {
  const keys = keysOf(section.aws_access_key_id, section.aws_secret_access_key, section.aws_session_token)
  if (keys) return keys
  const names = 'aws_access_key_id and aws_secret_access_key'
  throw denied(`The credentials file ${quote(path)} needs ${names} in the profile ${quote(profile)}.`)
}

function profileProvider(profile: string, region: string, transport: Transport): () => Promise<Keys> {
  // The SDK would report a failure of the network or of a proxy as a lack of credentials.
  let failure: unknown
  const requestHandler = {
    handle: (request: SignedRequest, send?: Send) => {
      failure = undefined
      return handle(transport, request, send).catch((error) => {
        failure = error
        throw error
      })
    },
  }
  const provider = fromIni({
    profile,
    ignoreCache: true,
    clientConfig: { defaultsMode: 'standard', requestHandler },
    // A region in `clientConfig` would override the profile's `sso_region`.
    parentClientConfig: { region, requestHandler },
  })
  return () =>
    provider().catch(() => {
      if (failure instanceof TallystickError) {
        // The SDK's own time limit shows as an abort, which nobody here has asked for.
        const cause = failure.code === 'ABORTED' ? new Transient('No answer came in time.') : failure
        throw reworded(cause, `The AWS profile ${quote(profile)} cannot fetch its credentials. ${cause.message}`)
      }
      // The SDK's message may quote the output of a credential process.
      const ways = 'Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add "credentials-file=PATH" to the location'
      throw denied(`The AWS profile ${quote(profile)} gives no credentials. ${ways}.`)
    })
}

/** `undefined` leaves the search to the SDK, which ends at the instance metadata address. */
function credentialsOf(options: Options, own: Section, ofProfile: () => Promise<Keys>): S3ClientConfig['credentials'] {
  const { 'credentials-file': file, 'credentials-env': prefix } = options
  if (options['instance-role']) return undefined
  if (file) return keysInSection(own, file, options.profile ?? 'default')
  const keys = options.profile ? undefined : keysInEnvironment(prefix ?? 'AWS')
  if (prefix && !keys) throw denied(`The bucket needs ${prefix}_ACCESS_KEY_ID and ${prefix}_SECRET_ACCESS_KEY.`)
  return keys ?? ofProfile
}

/**
 * Where a bucket is and who asks: the location decides, then the profile that it names, then the environment.
 * `transport` reaches the services that give credentials. With `place`, only the credentials are read.
 */
export async function settingsOf(
  options: Options,
  transport: Transport,
  place?: Pick<Settings, 'endpoint' | 'region'>,
): Promise<Settings> {
  const { env } = process
  const file = options['credentials-file']
  const profile = options.profile ?? (env.AWS_PROFILE || 'default')
  const shared: Section = file ? {} : ((await parseKnownFiles({ ignoreCache: true }))[profile] ?? {})
  const own = file ? readSection(file, options.profile ?? 'default') : options.profile ? shared : {}
  const { endpoint, region } = place ?? {
    endpoint:
      options.endpoint || own.endpoint_url || env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || shared.endpoint_url,
    // Left unset, the region and the defaults mode also send the SDK to the instance metadata address.
    region: options.region || own.region || env.AWS_REGION || env.AWS_DEFAULT_REGION || shared.region || 'us-east-1',
  }
  const credentials = credentialsOf(options, own, profileProvider(profile, region, transport))
  return {
    endpoint: endpoint || undefined,
    region,
    defaultsMode: 'standard',
    profile: file ? undefined : options.profile,
    credentials,
    canRotate: Boolean(file) || typeof credentials !== 'object',
    forcePathStyle: options.addressing ? options.addressing === 'path' : Boolean(endpoint),
    // These choose among Amazon's own endpoints, and the SDK refuses them beside any other.
    ...(endpoint && { useDualstackEndpoint: false, useFipsEndpoint: false }),
  }
}
