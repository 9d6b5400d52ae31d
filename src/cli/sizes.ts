export const SIZE_PREFIXES = 'kmgtp'

export function formatSize(bytes: number): string {
  const power = Math.min(SIZE_PREFIXES.length, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  if (power === 0) return `${bytes}B`
  return `${Number((bytes / 1024 ** power).toFixed(1))}${SIZE_PREFIXES.charAt(power - 1).toUpperCase()}iB`
}
