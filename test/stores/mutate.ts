/** A copy of `bytes` with a few of the faults that break parsers: flips, extreme numbers, cuts and insertions. */
export function mutate(bytes, random) {
  let result = Buffer.from(bytes)
  for (let edits = 1 + random.int(3); edits > 0; edits--) {
    const at = random.int(result.length + 1)
    const [before, after] = [result.subarray(0, at), result.subarray(at)]
    const parts = random.pick([
      () => [before, Buffer.of((after[0] ?? 0) ^ (1 << random.int(8))), after.subarray(1)],
      () => [before, Buffer.of(random.pick([0, 1, 10, 127, 128, 255])), after.subarray(1)],
      () => [before, Buffer.alloc(1 + random.int(8), 255), after],
      () => [before, random.bytes(1 + random.int(4)), after],
      () => [before, after.subarray(1 + random.int(4))],
      () => [before],
    ])()
    result = Buffer.concat(parts)
  }
  return result
}
