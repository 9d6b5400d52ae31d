import { TallystickError } from '../common/errors.js'
export type Value = string | number | Uint8Array | null

/** Runs one statement, whose parameters are written `?`. */
export type Sql = <Row = never>(text: string, ...values: Value[]) => Promise<Row[]>

/**
 * `read` sees one snapshot. `write` and `durable` run one at a time across all processes. A `durable` transaction has
 * reached the disk when it resolves; a `write` may be lost, whole, in a power cut.
 */
export type Mode = 'read' | 'write' | 'durable'

/** What differs between the databases. The catalog's SQL is written once, over this. */
export interface Driver {
  /** Names the database in messages. Holds no secret. */
  readonly label: string
  /** The type of a column of bytes. */
  readonly bytesType: string
  /** An expression for the database's clock, in milliseconds. */
  readonly now: string
  /** A query that takes a table's name, and gives a row if the catalog has that table. */
  readonly findTable: string
  /** What follows the columns of a table that is best kept in the order of its key. */
  readonly clustered: string
  /** A condition that cannot be evaluated, and whose error quotes `message`. */
  refusal(message: string): string
  /** A statement that keeps readers out of two tables until the transaction ends, if changing them needs that. */
  lockBoth?(first: string, second: string): string
  transaction<T>(mode: Mode, work: (sql: Sql) => Promise<T>): Promise<T>
  /** Throws if new data would use up the space that reads, removals and gc need. */
  requireRoom?(): void
  /** Throws if the database can tell that it is damaged. */
  checkIntegrity(): Promise<void>
  close(): Promise<void>
}

export const WAY_OUT = 'The stores are untouched: rebuild it with "tallystick recover --key KEY STORE...".'

/** The error for a record that is not what the vault wrote. */
export function catalogDamaged({ label }: Driver, problem: string, cause?: unknown): TallystickError {
  return new TallystickError('CATALOG_DAMAGED', `The catalog ${label} is damaged: ${problem}. ${WAY_OUT}`, { cause })
}
