export interface ByteRange {
  readonly offset: number
  readonly length: number
}

/** Appends a range, joining it to the last if they touch. */
export function addRange(ranges: ByteRange[], offset: number, length: number): void {
  const last = ranges.at(-1)
  if (last && last.offset + last.length === offset)
    ranges[ranges.length - 1] = { ...last, length: last.length + length }
  else ranges.push({ offset, length })
}

export function describeRanges(ranges: readonly ByteRange[]): string {
  const shown = ranges.slice(0, 8).map(({ offset, length }) => `${offset}-${offset + length - 1}`)
  return shown.join(', ') + (ranges.length > shown.length ? ` and ${ranges.length - shown.length} more ranges` : '')
}

/** The parts of some ranges that lie in the `size` bytes from `start`, counted from there. */
export function rangesWithin(ranges: readonly ByteRange[], start: number, size: number): ByteRange[] {
  return ranges.flatMap(({ offset, length }) => {
    const [from, to] = [Math.max(0, offset - start), Math.min(size, offset + length - start)]
    return from < to ? { offset: from, length: to - from } : []
  })
}
