// The state file of a robust file. Several commands may have it open at once.
import { open, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { equalBytes, fromHex, toHex } from '../common/codec.js'
import { codeOf, messageOf, TallystickError } from '../common/errors.js'
import { makeFolder, readTextFile, writePrivateFile } from '../common/files.js'
import { quote } from '../common/text.js'
import { decodeState, encodeState } from '../robust/owner-state.js'

/** Room for over 200,000 revealed spans. */
const MAX_STATE_BYTES = 10 << 20
/** A save takes milliseconds, so a lock that stays for this long was left by a command that was killed. */
const STALE_LOCK_MS = 5000
const LOCK_POLL_MS = 10

async function withLock(path: string, work: () => Promise<void>): Promise<void> {
  let [holder, since] = [Number.NaN, 0]
  for (;;) {
    const lock = await open(path, 'wx', 0o600).catch((error) =>
      codeOf(error) === 'EEXIST' ? undefined : Promise.reject(error),
    )
    if (lock) {
      await lock.close()
      return work().finally(() => rm(path, { force: true }))
    }
    const made = (await stat(path).catch(() => undefined))?.mtimeMs ?? 0
    if (made !== holder) [holder, since] = [made, performance.now()]
    if (performance.now() - since > STALE_LOCK_MS) await rm(path, { force: true })
    await sleep(LOCK_POLL_MS)
  }
}

export class StateFile {
  readonly path: string
  /** Every span that this command has known as revealed. If its state no longer lists one, that span is gone. */
  readonly #seen = new Set<string>()

  constructor(path: string) {
    this.path = path
  }

  /** The state to open the file with. */
  load(): Uint8Array | undefined {
    const saved = this.#read()
    for (const stamp of saved ? decodeState(saved).revealed : []) this.#seen.add(stamp)
    return saved
  }

  /** Saves `state` durably. It keeps a later version, and revealed spans, that another command has saved meanwhile. */
  async save(state: Uint8Array): Promise<void> {
    const own = decodeState(state)
    for (const stamp of own.revealed) this.#seen.add(stamp)
    const toWrite = (): Uint8Array | undefined => {
      const bytes = this.#read()
      if (!bytes) return state
      const saved = decodeState(bytes)
      const revealed = [...own.revealed, ...saved.revealed.filter((stamp) => !this.#seen.has(stamp))]
      const merged = encodeState({ ...(saved.version > own.version ? saved : own), revealed })
      return equalBytes(merged, bytes) ? undefined : merged
    }
    if (!toWrite()) return
    await makeFolder(dirname(this.path), 0o700)
    await withLock(`${this.path}.lock`, async () => {
      const merged = toWrite()
      if (merged) await writePrivateFile(this.path, `${toHex(merged)}\n`)
    })
  }

  #read(): Uint8Array | undefined {
    try {
      const digits = readTextFile(this.path, 'It', MAX_STATE_BYTES).replace(/\s+/g, '')
      if (digits === '' || digits.length % 2 === 1 || /[^0-9a-f]/i.test(digits)) {
        throw new TallystickError('MALFORMED', 'It does not hold hex digits.')
      }
      decodeState(fromHex(digits))
      return fromHex(digits)
    } catch (cause) {
      if (codeOf(cause) === 'ENOENT') return undefined
      const message = `The state file ${quote(this.path)} cannot be used. ${messageOf(cause)}`
      throw new TallystickError(cause instanceof TallystickError ? cause.code : 'IO', message, { cause })
    }
  }
}
