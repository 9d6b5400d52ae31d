// The changes that a user makes, each beside what it does to a plain byte array.

/** `next` takes the file's bytes, or `undefined` if there is no file, and gives the same afterwards. */
export interface Change {
  label: string
  name: string
  run(vault): Promise<unknown>
  next(bytes: Uint8Array | undefined): Uint8Array | undefined
  /** The code of an error with which the call may rightly fail, having changed nothing. */
  mayFailWith?: string
}

/** Sets a folder's attributes, or without any, forgets them. */
export interface FolderChange extends Omit<Change, 'next'> {
  attributes: object | undefined
}

function splice(bytes, offset, removed, added) {
  return Buffer.concat([bytes.subarray(0, offset), added, bytes.subarray(offset + removed)])
}

const PUBLIC_ODDS = 12

export const KINDS = ['put', 'update', 'append', 'insert', 'cut', 'zero', 'remove']

export function change(kind, name, offset, data, options = {}): Change {
  const { length } = data
  const [run, next] = {
    put: [(vault) => vault.put(name, data, { ...options, overwrite: true }), () => data],
    update: [(vault) => vault.update(name, offset, data), (bytes) => splice(bytes, offset, length, data)],
    append: [(vault) => vault.append(name, data), (bytes) => splice(bytes, bytes.length, 0, data)],
    insert: [(vault) => vault.insert(name, offset, data), (bytes) => splice(bytes, offset, 0, data)],
    cut: [(vault) => vault.cut(name, offset, length), (bytes) => splice(bytes, offset, length, Buffer.alloc(0))],
    zero: [(vault) => vault.zero(name, offset, length), (bytes) => splice(bytes, offset, length, Buffer.alloc(length))],
    remove: [(vault) => vault.remove(name), () => undefined],
  }[kind]
  return { label: `${kind} ${name}${options.public ? ' (public)' : ''}, ${length} bytes at ${offset}`, name, run, next }
}

export function folderChange(name, attributes): FolderChange {
  const label = `${attributes ? 'set' : 'forget'} ${name}`
  return { label, name, attributes, run: (vault) => vault.setFolder(name, attributes) }
}

/** A put to a name that is taken. It must fail, and the others in its batch must not. */
export function refusedPut(name, data): Change {
  const run = (vault) => vault.put(name, data)
  return { label: `refused put ${name}`, name, run, next: (bytes) => bytes, mayFailWith: 'ALREADY_EXISTS' }
}

/** A put that is aborted after some turns: before its batch begins, while that writes, or too late. */
export function abortedPut(name, data, turns): Change {
  const run = (vault) => {
    const controller = new AbortController()
    const wait = (left) => (left === 0 ? controller.abort() : setImmediate(() => wait(left - 1)))
    const result = vault.put(name, data, { overwrite: true, signal: controller.signal })
    wait(turns)
    return result
  }
  return { label: `put ${name}, aborted after ${turns}`, name, run, next: () => data, mayFailWith: 'ABORTED' }
}

/** A number up to `most`, as often as not at or beside the edge of a block or a row. */
export function position(random, most, rowBytes) {
  const unit = random.pick([1, 1, 4080, rowBytes])
  return Math.max(0, Math.min(most, random.int(Math.floor(most / unit) + 2) * unit + random.pick([-1, 0, 0, 1])))
}

/** A change that is valid for a file of `size` bytes, or for no file. */
export function randomChange(
  random,
  name,
  size,
  rowBytes,
  limits = [40, rowBytes, 3 * rowBytes, 9 * rowBytes],
): Change {
  const wanted = size === undefined ? 'put' : random.pick([...KINDS, 'update', 'insert', 'append', 'cut'])
  const kind = size === 0 && (wanted === 'cut' || wanted === 'zero') ? 'append' : wanted
  const most = random.pick(limits)
  // Tags are dear, so few files are public.
  const options = { public: random.int(PUBLIC_ODDS) === 0 }
  if (kind === 'put') return change(kind, name, 0, random.bytes(position(random, most, rowBytes)), options)
  const within = kind === 'cut' || kind === 'zero'
  const offset = position(random, within ? size - 1 : size, rowBytes)
  const length = position(random, within ? Math.min(most, size - offset) : most, rowBytes)
  return change(kind, name, offset, random.bytes(Math.max(1, length)))
}
