import type { S3Client } from '@aws-sdk/client-s3'
import { ignore } from '../common/async.js'
import { throwIfAborted } from '../common/errors.js'
import { type BucketLocation, readOptionFile } from './location.js'
import { Busy, withRetries } from './retry.js'
import { Rotation } from './rotation.js'
import { createClient, type Exchange, type Send } from './s3-client.js'
import { type Action, explain, refusalOf, refusesKey, regionIn } from './s3-errors.js'
import { type Settings, settingsOf } from './s3-settings.js'
import type { StoreOptions } from './store.js'
import { Transport } from './transport.js'

/** How often one call is sent again at once with another region, time or key. */
const MAX_CORRECTIONS = 3
/** Providers refuse a signature that is 5 to 15 minutes from their own time. */
const STALE_MS = 240_000

export type Task<T> = (client: S3Client, send: Send) => Promise<T>

/** A client, with the settings as they were when they were read. */
interface Signer {
  readonly client: S3Client
  readonly settings: Settings
}

async function secretsOf({ client }: Signer): Promise<string[]> {
  const { accessKeyId, secretAccessKey, sessionToken } = await client.config.credentials()
  return [accessKeyId, secretAccessKey, ...(sessionToken ? [sessionToken] : [])]
}

/** Whether the signature's time was far from the bucket's: a clock is wrong, or this process slept after signing. */
function wasStale(error: unknown, { reply, signedAt = Number.NaN }: Exchange): boolean {
  if (!reply || ![400, 401, 403].includes(reply.status)) return false
  if (/^(?:RequestTimeTooSkewed|RequestExpired)$/.test(refusalOf(error).name)) return true
  return Math.abs(Date.parse(reply.headers.date ?? '') - signedAt) > STALE_MS
}

/** Makes the calls to one bucket. What they learn of its region and its clock outlasts a change of credentials. */
export class S3Session {
  readonly #options: BucketLocation['options']
  readonly #transport: Transport
  /** SSO and STS are not the bucket, so its `ca-file` does not apply to them. */
  readonly #credentialsTransport = new Transport({})
  readonly #keys = new Rotation()
  /** A plain "access denied" passes for a rotation only if it interrupts writes that were allowed. */
  readonly #writes = new Rotation()
  #signer: Promise<Signer> | undefined
  /** The settings that last worked. */
  #proven: Settings | undefined
  #region: string | undefined
  #clockOffsetMs = 0

  constructor(options: BucketLocation['options']) {
    const caFile = options['ca-file']
    this.#options = options
    this.#transport = new Transport({ ca: () => caFile && readOptionFile(caFile, 'CA') })
  }

  call<T>(action: Action, options: StoreOptions | undefined, task: Task<T>): Promise<T> {
    return withRetries(options, () => this.#attempt(action, options ?? {}, task, MAX_CORRECTIONS))
  }

  async close(): Promise<void> {
    await Promise.all([this.#transport.close(), this.#credentialsTransport.close()])
  }

  async #attempt<T>(action: Action, options: StoreOptions, task: Task<T>, corrections: number): Promise<T> {
    const exchange: Exchange = { onMoved: options.onMoved, onDelay: options.onDelay }
    const loading = this.#currentSigner()
    let signer: Signer | undefined
    let secrets: string[] = []
    try {
      signer = await loading
      secrets = await secretsOf(signer)
      const result = await task(signer.client, { abortSignal: options.signal, exchange })
      this.#proven = signer.settings
      this.#keys.noteSuccess()
      if (action === 'write') this.#writes.noteSuccess()
      return result
    } catch (cause) {
      throwIfAborted(options.signal)
      const error = explain(cause, action, exchange, secrets)
      const region = regionIn(cause, exchange)
      const hasMoved = region !== undefined && region !== signer?.settings.region
      const isStale = wasStale(cause, exchange)
      const isDenied = error.code === 'STORE_DENIED'
      const again = (): Promise<T> => this.#attempt(action, options, task, corrections - 1)
      if (hasMoved) this.#region = region
      // The SDK has taken the bucket's time from the reply.
      if (signer && exchange.reply) this.#clockOffsetMs = signer.client.config.systemClockOffset
      if ((!signer || hasMoved || (isDenied && !isStale)) && this.#signer === loading) this.#signer = undefined
      if ((hasMoved || isStale) && corrections > 0) return again()
      if (!isDenied || isStale || !this.#proven) throw error
      const isOfKey = refusesKey(cause)
      if (!isOfKey && !/^(?:AccessDenied|Forbidden|)$/.test(refusalOf(cause).name)) throw error
      if (corrections === MAX_CORRECTIONS && (await this.#hasOtherKeys(secrets))) return again()
      const rotation = isOfKey ? this.#keys : action === 'write' ? this.#writes : undefined
      if (!this.#proven.canRotate || !rotation?.mayPass()) throw error
      // What was just read may be out of date by the end of the wait.
      this.#signer = undefined
      throw new Busy(error.message)
    }
  }

  async #hasOtherKeys(refused: readonly string[]): Promise<boolean> {
    const secrets = await this.#currentSigner().then(secretsOf).catch(ignore)
    if (secrets && secrets.join() !== refused.join()) return true
    this.#signer = undefined
    return false
  }

  #currentSigner(): Promise<Signer> {
    this.#signer ??= this.#load()
    return this.#signer
  }

  async #load(): Promise<Signer> {
    // A file that is half written may have its keys and not yet its endpoint, so a place that has worked is kept.
    const read = await settingsOf(this.#options, this.#credentialsTransport, this.#proven)
    const settings = { ...read, region: this.#region ?? read.region }
    return { settings, client: createClient({ ...settings, systemClockOffset: this.#clockOffsetMs }, this.#transport) }
  }
}
