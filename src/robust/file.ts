import { constants } from 'node:buffer'
import { randomBytes } from 'node:crypto'
import { Readable } from 'node:stream'
import { isUint8Array } from 'node:util/types'
import { type CallOptions, ignore, Limiter } from '../common/async.js'
import { checkBytes, checkInteger, invalid } from '../common/check.js'
import { equalBytes } from '../common/codec.js'
import { deriveKey, KEY_BYTES } from '../common/crypto.js'
import { codeOf, TallystickError } from '../common/errors.js'
import { chunksOf, type Source } from '../common/source.js'
import { quote } from '../common/text.js'
import { checkTimeout, withDeadline } from '../stores/deadline.js'
import { openStore } from '../stores/open.js'
import type { Store } from '../stores/store.js'
import { auditFile, failedAudit } from './audit.js'
import { DEFAULT_PATIENCE_MS } from './claim.js'
import { type Splice, splice } from './edit.js'
import { totalBytes } from './extents.js'
import { type Content, checkFresh, type Head, ID_BYTES, objectsOf, successor } from './head-format.js'
import { Operation, type SurveyOutcome } from './operation.js'
import { StateKeeper } from './owner-state.js'
import { readRange } from './read.js'
import { repairFile } from './repair.js'
import { checkSettings } from './shape-and-risk.js'
import { findHead, markPlace, readHead, type StoredHead } from './stored-heads.js'
import { Transaction } from './transaction.js'
import type {
  RobustAudit,
  RobustAuditOptions,
  RobustChange,
  RobustOpenOptions,
  RobustPutOptions,
  RobustReadOptions,
  RobustRepair,
  RobustRepairOptions,
} from './types.js'
import { type Changed, reshuffle } from './update-parity.js'
import { Versions } from './versions.js'
import { writeFile } from './write-spans.js'

/** How often a read or an audit starts again because a writer replaced the objects under it. */
const MAX_ATTEMPTS = 4
/** Chunks larger than this survive the garbage collector's quick passes, and a stream's memory then grows. */
const STREAM_CHUNK_BYTES = 1 << 18

function isStore(store: Store): boolean {
  return [store?.read, store?.write, store?.list, store?.delete].every((method) => typeof method === 'function')
}

function changedUnderfoot(): TallystickError {
  return new TallystickError('CONFLICT', 'The file was changed while it was read. Read it again.')
}

/** One file on one store, which heals small damage, exposes large damage, and is edited without most of its parity. */
export class RobustFile {
  readonly #store: Store
  readonly #ownsStore: boolean
  readonly #key: Uint8Array
  readonly #patienceMs: number
  readonly #writers = new Limiter(1)
  readonly #state: StateKeeper
  #size = 0
  #closed = false

  private constructor(store: Store, ownsStore: boolean, key: Uint8Array, options: RobustOpenOptions) {
    this.#store = withDeadline(store, checkTimeout(options.timeoutMs))
    this.#ownsStore = ownsStore
    this.#key = deriveKey(checkBytes('key', key, KEY_BYTES), 'robust')
    this.#patienceMs = options.patienceMs ?? DEFAULT_PATIENCE_MS
    const { state, onState } = options
    if (onState !== undefined && typeof onState !== 'function') throw invalid('onState', 'a function', onState)
    this.#state = new StateKeeper(state === undefined ? undefined : checkBytes('state', state), onState)
  }

  static async #begin(
    store: Store | string,
    key: Uint8Array,
    options: RobustOpenOptions,
    first: (file: RobustFile) => Promise<unknown>,
  ): Promise<RobustFile> {
    if (typeof store !== 'string' && !isStore(store)) throw invalid('store', 'a location or a Store', store)
    const file = new RobustFile(
      typeof store === 'string' ? await openStore(store) : store,
      typeof store === 'string',
      key,
      options,
    )
    try {
      await first(file)
      return file
    } catch (error) {
      await file.close()
      throw error
    }
  }

  /** Stores `data` at a place that holds nothing else. `key` is 32 secret random bytes. */
  static async put(
    store: Store | string,
    key: Uint8Array,
    data: Source,
    options: RobustPutOptions = {},
  ): Promise<RobustFile> {
    const chunks = chunksOf(data, options.signal)
    const size = isUint8Array(data) ? data.length : options.size
    return RobustFile.#begin(store, key, options, (file) => file.#put(chunks, size, options))
  }

  static open(store: Store | string, key: Uint8Array, options: RobustOpenOptions = {}): Promise<RobustFile> {
    return RobustFile.#begin(store, key, options, (file) => file.#refresh(file.#operation(options)))
  }

  /** The file's size in bytes, as of this object's last call to the store. */
  get size(): number {
    return this.#size
  }

  /** Grows with every change, by one or two. */
  get version(): number {
    return this.#state.known?.version ?? 0
  }

  /**
   * About 40 bytes, and 20 more for each span in which a loss was found. It holds no secret. Save it after every call,
   * also a read and one that failed, or from `onState`, and give it to `open`.
   */
  get state(): Uint8Array {
    return this.#state.encode()
  }

  /** The file or a range of it, healed if need be. */
  async read(options: RobustReadOptions = {}): Promise<Uint8Array> {
    for (let attempt = 1; ; attempt++) {
      let bytes = new Uint8Array(0)
      let done = 0
      const allocate = (length: number): void => {
        if (length > constants.MAX_LENGTH) {
          throw new TallystickError('LIMIT_EXCEEDED', `${length} bytes do not fit one buffer. Use stream().`)
        }
        bytes = new Uint8Array(length)
      }
      try {
        for await (const chunk of this.chunks(options, allocate)) {
          bytes.set(chunk, done)
          done += chunk.length
        }
        return bytes
      } catch (error) {
        if (codeOf(error) !== 'CONFLICT' || attempt === MAX_ATTEMPTS) throw error
      }
    }
  }

  /** Like `read`, but as a stream. It fails with `CONFLICT` if a change removes blocks that it has yet to read. */
  stream(options: RobustReadOptions = {}): Readable {
    async function* copies(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Buffer> {
      for await (const chunk of chunks) {
        for (let from = 0; from < chunk.length; from += STREAM_CHUNK_BYTES) {
          yield Buffer.from(chunk.subarray(from, from + STREAM_CHUNK_BYTES))
        }
      }
    }
    return Readable.from(copies(this.chunks(options)), { objectMode: false })
  }

  /** @internal Like `stream`, but without copying: each chunk is valid only until the next is asked for. */
  async *chunks(options: RobustReadOptions, onLength?: (length: number) => void): AsyncGenerator<Uint8Array> {
    const op = this.#operation(options)
    const { head } = await this.#refresh(op)
    const size = totalBytes(head.extents)
    const start = checkInteger('offset', options.offset ?? 0, 0, size)
    const length = Math.min(size - start, checkInteger('length', options.length ?? size))
    onLength?.(length)
    try {
      for await (const chunk of readRange(op, head, start, start + length, options.onHeal)) {
        yield chunk
        op.advance(chunk.length, length)
      }
    } catch (error) {
      throw codeOf(error) === 'DATA_LOST' && (await this.#hasChanged(op, head)) ? changedUnderfoot() : error
    }
  }

  /** Overwrites from `offset`, and goes on past the end if the data does. */
  async update(offset: number, data: Source, options: CallOptions = {}): Promise<RobustChange> {
    const chunks = chunksOf(data, options.signal)
    return this.#splice({ offset: checkInteger('offset', offset), remove: 'as many', chunks }, options)
  }

  async insert(offset: number, data: Source, options: CallOptions = {}): Promise<RobustChange> {
    const chunks = chunksOf(data, options.signal)
    return this.#splice({ offset: checkInteger('offset', offset), remove: 0, chunks }, options)
  }

  async append(data: Source, options: CallOptions = {}): Promise<RobustChange> {
    return this.#splice({ offset: 'end', remove: 0, chunks: chunksOf(data, options.signal) }, options)
  }

  /** Takes bytes out, and closes the gap. */
  async cut(offset: number, length: number, options: CallOptions = {}): Promise<RobustChange> {
    return this.#splice({ offset: checkInteger('offset', offset), remove: checkInteger('length', length) }, options)
  }

  /** Rewrites the file in new groups, which renews the update budget. Edits do this to a span when it is due. */
  async reshuffle(options: CallOptions = {}): Promise<RobustChange> {
    return this.#change(options, reshuffle)
  }

  /** Damage is a result, not an exception. A rollback is an exception. */
  async audit(options: RobustAuditOptions = {}): Promise<RobustAudit> {
    try {
      for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
        const op = this.#operation(options)
        const stored = await this.#refresh(op)
        const marked = { ...stored, head: this.#state.mark(stored.head) }
        const report = await auditFile(op, marked, options.full === true).catch((error) =>
          codeOf(error) === 'CONFLICT' ? undefined : Promise.reject(error),
        )
        if (!report) continue
        if (report.ok) return report
        const now = await this.#refresh(op)
        // A repair writes the same version under a new turn. Damage to that version stands, or a store could earn a
        // fresh sample by showing first one turn and then the other.
        const stands = report.damagedBlocks > 0 && equalBytes(now.head.change, stored.head.change)
        if (stands || now.turn === stored.turn) return report
      }
    } catch (error) {
      const report = failedAudit(error, this.#size)
      if (report) return report
      throw error
    }
    throw changedUnderfoot()
  }

  /** Reads everything, rewrites what is damaged, and removes what interrupted writers left. */
  async repair(options: RobustRepairOptions = {}): Promise<RobustRepair> {
    return this.#write(options, async (op, versions, marked) => {
      const report = await repairFile(op, versions, options.zeroLost === true)
      return { ...report, repairedObjects: report.repairedObjects + Number(marked) }
    })
  }

  /** Waits for changes in progress, and releases a store that was given as a location. */
  async close(): Promise<void> {
    if (this.#closed) return
    this.#closed = true
    await this.#writers.run(async () => (this.#ownsStore ? this.#store.close?.() : undefined))
  }

  #operation(options: CallOptions): Operation {
    if (this.#closed) throw new TallystickError('CLOSED', 'The robust file is closed.')
    const op = new Operation(this.#store, this.#key, options)
    op.onSurvey = (outcome) => this.#noteSurvey(op, outcome)
    return op
  }

  /** Records a loss in the state, before the store can see any reaction to it. */
  async #noteSurvey(op: Operation, { stamp, hasLoss, missing }: SurveyOutcome): Promise<void> {
    // Objects that another writer has replaced are no loss. The call then fails whatever the survey found, so the
    // failure tells the store nothing about the groups.
    if (missing.length > 0) {
      const needed = objectsOf((await this.#refresh(op)).head)
      if (missing.some((name) => !needed.has(name))) throw changedUnderfoot()
    }
    if (hasLoss) await this.#state.reveal(stamp)
  }

  #learn({ head }: StoredHead): Promise<void> {
    if (head.version >= this.version) this.#size = totalBytes(head.extents)
    return this.#state.learn(head)
  }

  async #refresh(op: Operation): Promise<StoredHead> {
    // Taken before the read: a change through this object may finish meanwhile, and the head that was read would then
    // look like a rollback.
    const known = this.#state.known
    const stored = await readHead(op, known)
    checkFresh(stored.head, known)
    await this.#learn(stored)
    return stored
  }

  async #hasChanged(op: Operation, head: Head): Promise<boolean> {
    return !equalBytes((await this.#refresh(op)).head.change, head.change)
  }

  #transact<T>(op: Operation, work: (transaction: Transaction) => Promise<T>): Promise<T> {
    return Transaction.run(op, this.#patienceMs, (stored) => this.#learn(stored), work)
  }

  #write<T>(
    options: CallOptions,
    work: (op: Operation, versions: Versions, marked: boolean) => Promise<T>,
  ): Promise<T> {
    const op = this.#operation(options)
    return this.#writers.run(async () => {
      const marked = await markPlace(op, () => this.#refresh(op).then(Boolean))
      return this.#transact(op, async (transaction) => {
        const stored = await this.#refresh(op)
        transaction.replaced = objectsOf(stored.head)
        const versions = new Versions(transaction, this.#state, stored)
        try {
          return await work(op, versions, marked)
        } catch (error) {
          await versions.commitMarks().catch(ignore)
          throw error
        }
      })
    })
  }

  #change(
    options: CallOptions,
    work: (op: Operation, head: Head, record: (content: Content) => Promise<void>) => Promise<Changed | undefined>,
  ): Promise<RobustChange> {
    return this.#write(options, async (op, versions) => {
      const changed = await work(op, versions.head, (content) => versions.commit(content))
      if (changed) await versions.commit(changed)
      const { latest } = versions
      return { size: totalBytes(latest.extents), version: latest.version, reshuffled: changed?.reshuffled ?? 0 }
    })
  }

  #splice(edit: Splice, options: CallOptions): Promise<RobustChange> {
    return this.#change(options, (op, head, record) => splice(op, head, edit, record))
  }

  async #put(chunks: AsyncIterable<Uint8Array>, size: number | undefined, options: RobustPutOptions): Promise<void> {
    const settings = checkSettings(options)
    if (size !== undefined) checkInteger('size', size)
    const op = this.#operation(options)
    await markPlace(op, async () => typeof (await findHead(op)) !== 'string')
    await this.#transact(op, async (transaction) => {
      const found = await findHead(op)
      if (found !== 'none' && options.overwrite !== true) {
        throw new TallystickError(
          'ALREADY_EXISTS',
          `${quote(op.store.location)} already holds a robust file. To replace it, use --force, or overwrite: true.`,
        )
      }
      const old = typeof found === 'string' ? undefined : found.head
      // The new version must come after the owner's saved one as well as the store's. Otherwise the store could later
      // pass off an old head as a newer one.
      const file = (this.#state.known ?? old)?.file ?? randomBytes(ID_BYTES)
      const state = successor(
        file,
        [this.#state.known, old].filter((each) => each !== undefined),
      )
      transaction.sweep = true
      await transaction.commit({ ...state, settings, ...(await writeFile(op, settings, chunks, size)) })
    })
  }
}
