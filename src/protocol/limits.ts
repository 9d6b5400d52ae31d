/** Rows of a file. A vector or a patch of this many still fits the largest Uint8Array of Node 20. */
export const MAX_ROWS = 1_000_000
/** Bytes of a file. Their fingerprints take 1 GiB. */
export const MAX_FILE_BYTES: number = 2 ** 38
/** Bytes that one call retrieves, updates or deletes. With the rest of their first and last blocks they fit 4 GiB. */
export const MAX_RANGE_BYTES: number = 2 ** 32 - 2 ** 13
export const MAX_TOKENS = 100_000
/** Tokens × r_max, which bounds the time that making or amending tokens takes. */
export const MAX_TOKEN_STEPS: number = 2 ** 32
export const MAX_CHANGES: number = 2 ** 32 - 1
