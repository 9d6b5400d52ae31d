/** Every code that a `TallystickError` can carry. Codes are stable; messages are for people. */
export type ErrorCode =
  | 'INVALID_ARGUMENT'
  | 'LIMIT_EXCEEDED'
  | 'MALFORMED'
  | 'UNSUPPORTED_VERSION'
  | 'UNSUPPORTED_PLATFORM'
  | 'ABORTED'
  | 'CLOSED'
  | 'IO'
  | 'NOT_FOUND'
  | 'ALREADY_EXISTS'
  | 'CONFLICT'
  | 'WRONG_KEY'
  | 'NO_VAULT'
  | 'NO_TOKENS'
  | 'NOT_PUBLIC'
  | 'DATA_LOST'
  | 'ROLLED_BACK'
  | 'TOO_FEW_STORES'
  | 'MANIFEST_PENDING'
  | 'CATALOG_DAMAGED'
  | 'CATALOG_STALE'
  | 'CATALOG_UNAVAILABLE'
  | 'STORE_UNREACHABLE'
  | 'STORE_DENIED'
  | 'STORE_FULL'
  | 'STORE_FAULT'

/** The one error class of the library. The message names the cause and, where there is one, the way out. */
export class TallystickError extends Error {
  override readonly name = 'TallystickError'
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** The `code` of one of our errors or of a system error. */
export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined
}

export function abortError(signal: AbortSignal): TallystickError {
  return new TallystickError('ABORTED', 'The operation was interrupted.', { cause: signal.reason })
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortError(signal)
}

/** Throws a failure of the local file system as an `IO` error, and any other as it is. */
export function asTallystickError(cause: unknown): never {
  if (!(cause instanceof Error && 'syscall' in cause)) throw cause
  throw new TallystickError('IO', `A local file could not be used: ${cause.message}.`, { cause })
}

/** Whether an error says that some bytes cannot be restored, for good or for now. Other bytes may still be readable. */
export function isLoss(error: unknown): boolean {
  return codeOf(error) === 'DATA_LOST' || codeOf(error) === 'TOO_FEW_STORES'
}
