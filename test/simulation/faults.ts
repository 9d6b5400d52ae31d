// What a bad store does. Each takes its disk, a source of randomness, earlier copies of the same disk, and the names of
// objects that it must leave alone.
import { Disk } from './disks.js'

function someFiles(disk, random, spared = []) {
  const odds = random.pick([1, 2, 6])
  return disk.files().filter(({ name }) => name !== 'marker' && random.int(odds) === 0 && !spared.includes(name))
}

export function flipped(data, random) {
  const copy = Uint8Array.from(data)
  copy[random.int(copy.length || 1)] ^= 1 << random.int(8)
  return copy
}

export const FAULTS = {
  'is unmounted'(disk) {
    disk.mounted = false
  },
  'goes silent'(disk, random) {
    disk.callsLeft = random.pick([0, random.int(30), random.int(300)])
  },
  hangs(disk, random) {
    FAULTS['goes silent'](disk, random)
    disk.hangs = true
  },
  'discards writes'(disk, random) {
    FAULTS['drops objects'](disk, random)
    disk.discards = true
  },
  'drops its manifests'(disk) {
    for (const { set } of disk.files('manifests/')) set(undefined)
  },
  'fills up'(disk, random) {
    disk.freeBytes = random.pick([0, random.int(300), random.int(40_000)])
  },
  'flips bits'(disk, random, _past, spared) {
    for (const { node, set } of someFiles(disk, random, spared)) set(flipped(node.data, random))
  },
  'truncates objects'(disk, random, _past, spared) {
    for (const { node, set } of someFiles(disk, random, spared))
      set(node.data.subarray(0, random.int(node.data.length || 1)))
  },
  'drops objects'(disk, random) {
    for (const { set } of someFiles(disk, random)) set(undefined)
  },
  'swaps objects'(disk, random, _past, spared) {
    const files = someFiles(disk, random, spared)
    for (const { set } of files) set(random.pick(files).node.data)
  },
  'cannot read objects'(disk, random, _past, spared) {
    for (const { node } of someFiles(disk, random, spared)) node.unreadable = true
  },
  'forges newer manifests'(disk) {
    for (const { name, node, set } of disk.files()) {
      const [file, version, stamp, ...rest] = name.split('/').at(-1).split('-')
      if (/^manifests\/(packs\/)?..\/\w/.test(name))
        set(node.data, [file, +version + 1, +stamp + 1e6, ...rest].join('-'))
    }
  },
  'damages its marker'(disk, random) {
    for (const { name, node, set } of disk.files()) if (name === 'marker') set(flipped(node.data, random))
  },
  'goes back in time'(disk, random, past) {
    if (past.length > 0) disk.root = random.pick(past).copy().root
  },
  'is wiped'(disk) {
    disk.root = new Disk().root
  },
}
