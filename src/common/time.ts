const ISO = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?) ?(Z|[+-]\d\d:?\d\d)?)?$/i

/** Milliseconds since 1970 for a time in ISO 8601. Without a zone it is local, and a date alone is its midnight. */
export function timeIn(text: string): number | undefined {
  const [, year, month, day, time = '00:00', zone = ''] = ISO.exec(text.trim()) ?? []
  // The parser would take the 30th of February for a day in March.
  const isDate = new Date(Date.UTC(Number(year), Number(month) - 1, Number(day))).getUTCDate() === Number(day)
  const ms = Date.parse(`${year}-${month}-${day}T${time}${zone.toUpperCase()}`)
  return isDate && !Number.isNaN(ms) ? ms : undefined
}
