// A real folder, backed up and restored by the command and by restic.
import { join } from 'node:path'
import { alternate, figure, notice, ratio, type Section, type Timed, versionOf } from './harness.js'
import { fileSizes } from './real-tree.js'
import {
  cache,
  compareRestored,
  discard,
  run as exec,
  initVault,
  inScratch,
  MiB,
  settle,
  sum,
  tallystick,
} from './workbench.js'

const [DATA, PARITY] = [4, 2]
const UNCHANGED_ROUNDS = 3

/** The bytes on each of the stores that `initVault` made in `root`. */
export function storeBytes(root: string): number[] {
  return Array.from({ length: DATA + PARITY }, (_, column) => sum(fileSizes(join(root, String(column)))))
}

export function besideRestic({ path, label }: { path: string; label: string }, rounds: number): Promise<Section[]> {
  const peer = versionOf('restic', 'version')
  const sizes = fileSizes(path)

  return inScratch(async (root) => {
    const [ours, theirs, out] = [join(root, 'ours'), join(root, 'theirs'), join(root, 'out')]
    const [vault, repository] = [join(ours, 'vault'), join(theirs, 'repository')]
    const env = { ...process.env, RESTIC_PASSWORD: 'benchmark', RESTIC_CACHE_DIR: join(theirs, 'cache') }
    const restic = (...args: string[]): string => exec('restic', ['-q', '-r', repository, ...args], { env })
    const race = (turns: number, own: Omit<Timed, 'name'>, other: Omit<Timed, 'name'>): Promise<number[]> =>
      alternate([{ name: 'tallystick', ...own }, ...(peer ? [{ name: 'restic', ...other }] : [])], { rounds: turns })
    const afresh = (folder: string, init: () => unknown) => (): void => {
      discard(folder)
      init()
      discard()
      cache(path)
    }
    const fromCache = (folder: string) => (): void => {
      discard(out)
      cache(folder)
    }
    const [ownBackup, peerBackup] = [() => tallystick(vault, 'backup', path), () => restic('backup', path)]
    const peerBytes = (): number[] => (peer ? [sum(fileSizes(repository))] : [])
    const compare = (): void => compareRestored(path, out)

    await settle()
    const first = await race(
      rounds,
      { before: afresh(ours, () => initVault(ours, DATA, PARITY)), run: ownBackup },
      { before: afresh(theirs, () => restic('init')), run: peerBackup },
    )
    const [held, peerHeld] = [storeBytes(ours), peerBytes()]
    const again = await race(UNCHANGED_ROUNDS, { run: ownBackup }, { run: peerBackup })
    const grown = [
      Math.max(...storeBytes(ours).map((bytes, column) => bytes - (held[column] ?? 0))),
      ...peerBytes().map((bytes) => bytes - sum(peerHeld)),
    ]
    const restoring = await race(
      rounds,
      { before: fromCache(ours), run: () => tallystick(vault, 'restore', 'latest', out), after: compare },
      { before: fromCache(theirs), run: () => restic('restore', 'latest', '--target', out), after: compare },
    )

    const row = (
      name: string,
      unit: number,
      [own = 0, other]: readonly number[],
      words?: 'speed' | 'bytes',
    ): string[] => [
      name,
      figure(own / unit),
      other === undefined ? 'absent' : figure(other / unit),
      other && words ? `${ratio(words === 'speed' ? other / own : own / other)} the ${words}` : '',
    ]
    return [
      {
        title: `${label}, 4+2`,
        note:
          `${sizes.length.toLocaleString('en-US')} files, ${figure(sum(sizes) / MiB)} MiB. Times are of whole commands on cached ` +
          `files, with all stores on one disk. The first backup and the restore are ` +
          `${rounds > 1 ? `the median of ${rounds} in turns` : 'run once'}, and the unchanged backup is the median of ` +
          `${UNCHANGED_ROUNDS}. Every restored folder is compared with the source. The bytes before parity are all that the ` +
          `four data stores hold.${peer ? ` The peer keeps one copy, and is ${peer}.` : ''}`,
        columns: ['', 'tallystick', 'restic', 'Beside restic'],
        rows: [
          row('First backup, s', 1000, first, 'speed'),
          row('Backup with nothing changed, s', 1000, again, 'speed'),
          row('Restore, s', 1000, restoring, 'speed'),
          row('Bytes before parity, MiB', MiB, [sum(held.slice(0, DATA)), ...peerHeld], 'bytes'),
          row('Bytes with parity, MiB', MiB, [sum(held), ...peerHeld], 'bytes'),
          row('Added to one store by an unchanged backup, KiB', 1024 * UNCHANGED_ROUNDS, grown),
        ],
      },
      ...(peer ? [] : [notice('restic', 'It is not on PATH.')]),
    ]
  })
}
