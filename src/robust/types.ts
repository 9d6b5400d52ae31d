import type { CallOptions } from '../common/async.js'
import type { ByteRange } from './extents.js'
import type { RobustSettings } from './shape-and-risk.js'

export interface RobustOpenOptions extends Pick<CallOptions, 'signal'> {
  /** The `state` saved after the last call. Without it, a store that has gone back to an old version is believed. */
  readonly state?: Uint8Array
  /**
   * Given each new `state`, and awaited before the call goes on. Save it durably here, and a crash cannot make the file
   * forget what the store has learned. If this throws, the call fails with that error. It must not use the file.
   */
  readonly onState?: (state: Uint8Array) => unknown
  /** The deadline of each call to the store. The default is 60,000. */
  readonly timeoutMs?: number
  /** @internal How long another writer's claim may stay the same before it is taken for dead. */
  readonly patienceMs?: number
}

export interface RobustPutOptions extends RobustOpenOptions, CallOptions, Partial<RobustSettings> {
  /** The size of a stream, if known. Without it, or if it is wrong, up to two spans are read back for their parity. */
  readonly size?: number
  /** Replaces a file that is already there. */
  readonly overwrite?: boolean
}

export interface RobustReadOptions extends CallOptions {
  readonly offset?: number
  /** The default, and the most, is the rest of the file. */
  readonly length?: number
  /** Told of damaged blocks that the read made good. The store still has the damage, until `repair`. */
  readonly onHeal?: (blocks: number) => void
}

export interface RobustAuditOptions extends CallOptions {
  /** Reads every block instead of a sample, and so learns what is lost. */
  readonly full?: boolean
}

export interface RobustRepairOptions extends CallOptions {
  /** Gives up on bytes that cannot be rebuilt, and puts zeros in their place. */
  readonly zeroLost?: boolean
}

export interface RobustChange {
  readonly size: number
  readonly version: number
  /** The spans that were rewritten under a new key. */
  readonly reshuffled: number
}

export interface RobustAudit {
  readonly ok: boolean
  readonly status: 'ok' | 'corrupt' | 'missing' | 'unreachable'
  /** Why the audit could not look at any block. */
  readonly reason?: string
  readonly checkedBlocks: number
  readonly damagedBlocks: number
  /** Objects that are missing, unreadable or the wrong size, and damaged copies of the marker or head. */
  readonly damagedObjects: readonly string[]
  /** What cannot be rebuilt. Only a full audit learns this, unless the whole file is lost. */
  readonly lost: readonly ByteRange[]
  /** The bytes of blocks asked for. */
  readonly bytesMoved: number
  /** Bounds the chance that an audit like this one passes although some of the file cannot be rebuilt. */
  readonly risk: number
}

export interface RobustRepair {
  /** Whether the file is now whole. */
  readonly ok: boolean
  readonly repairedBlocks: number
  readonly repairedObjects: number
  /** What could not be rebuilt. With `zeroLost`, these bytes are now zeros. */
  readonly lost: readonly ByteRange[]
}
