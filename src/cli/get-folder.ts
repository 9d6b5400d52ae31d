import { join } from 'node:path'
import { Limiter } from '../common/async.js'
import { codeOf, throwIfAborted } from '../common/errors.js'
import { plural, quote } from '../common/text.js'
import type { CallOptions, FileInfo, StoreReport } from '../index.js'
import { handlesForStore } from '../stores/handles.js'
import { Destination, type Place } from './destination.js'
import { JsonList } from './long-json.js'
import { fileNamed } from './lookup.js'
import { exists, outputExists, writeNewFile, writeOutput } from './output.js'
import { type Job, leaveOut, noteFault, type Restored, restore, wantsOneFile } from './restored.js'
import { usageError } from './session.js'
import { formatSize } from './sizes.js'
import { type Tree, targetsOf } from './tree.js'
import { SMALL_BYTES, Waves } from './waves.js'

/** Replacing a file waits for the disk, which serves several such waits at once. Each holds a descriptor. */
const REPLACED_AT_ONCE = 16

/** Refuses before anything is written. */
async function refuseExisting({ session, vault }: Job, tree: Tree, root: string): Promise<void> {
  for await (const { parts, isFolder } of targetsOf(tree, vault.list(tree.prefix))) {
    throwIfAborted(session.signal)
    if (parts && !isFolder && exists(join(root, ...parts))) throw outputExists(join(root, ...parts))
  }
}

async function* only(bytes: Uint8Array): AsyncGenerator<Uint8Array> {
  yield bytes
}

/** One run of `get` on a folder. */
class FolderGet {
  readonly files: JsonList<Restored>
  size = 0
  /** The files that `--skip-existing` left out. */
  existing = 0
  readonly #job: Job
  readonly #waves: Waves
  readonly #slowWrites = new Limiter(handlesForStore(REPLACED_AT_ONCE))
  readonly #onFault = (fault: StoreReport): void => noteFault(this.#job, fault)

  constructor(job: Job, waves: Waves) {
    this.files = new JsonList(job.session.json)
    this.#job = job
    this.#waves = waves
  }

  async gather(tree: Tree, root: string): Promise<void> {
    const { vault, flags } = this.#job
    const waves = this.#waves
    const destination = await Destination.make(this.#job, tree, waves, root)
    for await (const target of targetsOf(tree, vault.list(tree.prefix))) {
      await waves.pause()
      const { file } = target
      const { name, size } = file
      const place = await destination.prepare(target).catch((error) => waves.fail(name, error))
      if (!place || target.isFolder) continue
      if (flags.skipExisting && !place.fresh && exists(place.path)) {
        this.existing++
        waves.advance(size)
        continue
      }
      const streamed = size >= SMALL_BYTES
      const run = async (call: CallOptions): Promise<void> => {
        const restored = await (streamed ? this.#stream(file, place, call) : this.#restoreSmall(file, place, call))
        this.files.push(restored)
        this.size += restored.size
      }
      await waves.add({ name, size, streamed, run })
    }
    await destination.finish()
  }

  #stream({ name }: FileInfo, { path, fresh }: Place, call: CallOptions): Promise<Restored> {
    return restore(this.#job, name, path, call, { force: this.#job.flags.force && !fresh, untrusted: true })
  }

  async #restoreSmall(file: FileInfo, place: Place, { signal }: CallOptions): Promise<Restored> {
    const { session, vault, flags } = this.#job
    const { name, version } = file
    const { path, fresh } = place
    let bytes: Uint8Array
    try {
      // The version is named, so that the bytes are those which the listed mode and time belong to.
      bytes = await vault.get(name, { signal, version, onFault: this.#onFault })
    } catch (error) {
      if (codeOf(error) !== 'NOT_FOUND') throw error
      return this.#slowWrites.run(() => this.#stream(file, place, { signal }))
    }
    if (flags.force && !fresh && exists(path)) {
      await this.#slowWrites.run(() => {
        throwIfAborted(signal)
        return writeOutput(session, path, only(bytes), { force: true, untrusted: true, attributes: () => file })
      })
    } else writeNewFile(path, bytes, file)
    return { name, version, size: bytes.length, path }
  }
}

export async function getFolder(job: Job, tree: Tree, root: string): Promise<number> {
  const { session, vault, flags, superseded } = job
  const { prefix } = tree
  if (wantsOneFile(flags, root)) {
    throw usageError(`${quote(prefix)} is a folder. Standard output, --offset, --length and --at are for one file.`)
  }
  if (!flags.force && !flags.skipExisting && exists(root)) await refuseExisting(job, tree, root)
  for (const older of tree.superseded) {
    leaveOut(job, older, older.name.endsWith('/') ? undefined : (await fileNamed(vault, older.name))?.version)
  }

  const waves = new Waves(session, { total: tree.size, unit: 'bytes' })
  const get = new FolderGet(job, waves)
  await waves.run(() => get.gather(tree, root))

  const { files, size } = get
  const { failures } = waves
  const existing = flags.skipExisting ? get.existing : undefined
  const result = { ok: failures.length === 0, name: prefix, path: root, size, existing, files, superseded, failures }
  await session.printLong({ ...result, faults: job.faults.list() }, () => [
    `Restored ${plural(files.length, 'file')} to ${quote(root)}: ${formatSize(size)}.`,
    ...(existing
      ? [`Left out ${plural(existing, 'file')} that ${existing === 1 ? 'was' : 'were'} there already.`]
      : []),
    ...(failures.length > 0 ? [`${plural(failures.length, 'file')} could NOT be restored.`] : []),
  ])
  return waves.exitCode
}
