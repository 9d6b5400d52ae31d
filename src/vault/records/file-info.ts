export interface FileInfo {
  readonly name: string
  readonly size: number
  readonly version: number
  /** When this version was stored, in ISO 8601. */
  readonly storedAt: string
}

export function fileInfo(name: string, size: number, { version, stamp }: { version: number; stamp: number }): FileInfo {
  return { name, size, version, storedAt: new Date(stamp).toISOString() }
}
