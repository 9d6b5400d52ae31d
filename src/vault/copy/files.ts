import type { NameState } from '../../catalog/entries.js'
import { collect, forEachAhead, settleAll } from '../../common/async.js'
import { at } from '../../common/check.js'
import { throwIfAborted } from '../../common/errors.js'
import type { Connected } from '../columns/store-list.js'
import { listFolders, setFolder } from '../files/folders.js'
import { put } from '../files/put.js'
import { get, readChunks } from '../files/read.js'
import { packedBelow } from '../format/pack.js'
import { versionInfo } from '../records/file-info.js'
import { list } from '../records/listing.js'
import { opened, retained } from '../records/versions.js'
import { type FilePlan, planFile } from './plan.js'
import type { CopyTally } from './tally.js'

/** Small files are copied about a pack at a time, so that they share their reads and their batch. */
const GROUP_BYTES = 16_000_000
const GROUPS_AT_ONCE = 2

interface Job extends FilePlan {
  readonly name: string
  /** The size of the largest version that it sends. */
  readonly size: number
}

function statesOf({ catalog, keys }: Connected, names: readonly string[]): Promise<NameState[]> {
  return catalog.named(names.map((name) => ({ id: keys.fileId(name), name })))
}

async function planPage(source: Connected, target: Connected, names: readonly string[]): Promise<Job[]> {
  const [theirs, ours] = [await statesOf(source, names), await statesOf(target, names)]
  const origins = await target.catalog.copied.read(ours.map(({ id }) => id))
  const jobs = names.flatMap((name, index) => {
    const [versions, state] = [retained(at(theirs, index)).map((record) => opened(source, record)), at(ours, index)]
    if (versions.length === 0) return []
    const plan = planFile(
      { vaultId: source.keys.vaultId, versions },
      { state, origin: origins.get(state.id), keep: target.geometry.keep },
    )
    const size = Math.max(0, ...plan.steps.map(({ version }) => versionInfo(name, version).size))
    return { ...plan, id: state.id, name, size }
  })
  await target.catalog.copied.write(jobs.filter(({ steps }) => steps.length > 0).map(({ id, origin }) => [id, origin]))
  return jobs
}

async function copyFile(source: Connected, target: Connected, job: Job, tally: CopyTally): Promise<void> {
  const { name } = job
  const { signal, onFault } = tally
  let { replaces } = job
  for (const { version, numbering } of job.steps) {
    const { size, mode, modifiedMs } = versionInfo(name, version)
    const reading = { version: version.version, signal, onFault }
    let counted = 0
    const onProgress = ({ done }: { done: number }): void => {
      tally.advance(done - counted)
      counted = done
    }
    try {
      const data =
        size < packedBelow(target.geometry) ? await get(source, name, reading) : readChunks(source, name, reading)
      const attributes = { mode, modifiedMs, public: 'public' in version && version.public }
      const { faults, storedAt } = await put(target, name, data, {
        ...attributes,
        original: { ...numbering, replaces },
        overwrite: replaces !== undefined,
        signal,
        onProgress,
      })
      tally.faults.add(...faults)
      tally.addedBytes += size
      replaces = Date.parse(storedAt)
    } catch (error) {
      tally.failWith(name, error)
    }
  }
  if (replaces !== job.replaces) tally.files++
}

function* groupsOf(jobs: readonly Job[]): Generator<Job[]> {
  let [group, bytes]: [Job[], number] = [[], 0]
  for (const job of jobs) {
    if (bytes + job.size > GROUP_BYTES) {
      yield group
      ;[group, bytes] = [[], 0]
    }
    group.push(job)
    bytes += job.size
  }
  yield group
}

async function copyFolders(source: Connected, target: Connected, { signal }: CopyTally): Promise<void> {
  const known = new Map((await collect(listFolders(target))).flat().map((folder) => [folder.name, folder]))
  for await (const page of listFolders(source)) {
    const changed = page.filter(({ name, mode, modifiedMs }) => {
      const there = known.get(name)
      return !there || there.mode !== mode || there.modifiedMs !== modifiedMs
    })
    await settleAll(changed.map(({ name, ...attributes }) => setFolder(target, name, attributes, { signal })))
  }
}

/** Sends every retained version that the target lacks, oldest first, and the folders' modes and times. */
export async function copyFiles(source: Connected, target: Connected, tally: CopyTally): Promise<void> {
  const isSmall = ({ size }: Job): boolean => size < packedBelow(target.geometry)
  async function* groups(): AsyncGenerator<Job[]> {
    for await (const page of list(source)) {
      throwIfAborted(tally.signal)
      const jobs = await planPage(
        source,
        target,
        page.map(({ name }) => name),
      )
      for (const { name, problem, steps } of jobs) {
        if (problem) tally.fail(name, problem)
        else if (steps.length === 0) tally.existing++
      }
      const due = jobs.filter(({ steps }) => steps.length > 0)
      yield* groupsOf(due.filter(isSmall))
      // A large file keeps the machine busy alone.
      for (const job of due.filter((each) => !isSmall(each))) await copyFile(source, target, job, tally)
    }
  }
  await forEachAhead(groups(), GROUPS_AT_ONCE, (group) =>
    settleAll(group.map((job) => copyFile(source, target, job, tally))),
  )
  await copyFolders(source, target, tally)
}
