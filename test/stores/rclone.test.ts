import { homedir } from 'node:os'
import { join, resolve } from 'node:path'
import { Readable } from 'node:stream'
import { inspect } from 'node:util'
import { afterEach, expect, test, vi } from 'vitest'
import { collect } from '../../src/common/async.js'
import { parseLocation } from '../../src/stores/location.js'
import { openStore, portableLocation } from '../../src/stores/open.js'
import { environmentFor } from '../../src/stores/rclone/command.js'
import { explain, saysAbsent } from '../../src/stores/rclone/failure.js'
import { FolderMaker, walk } from '../../src/stores/rclone/folders.js'
import { RemoteObjects } from '../../src/stores/rclone/objects.js'
import { Remote } from '../../src/stores/rclone/remote.js'
import { Reply } from '../../src/stores/reply.js'

afterEach(() => vi.unstubAllEnvs())

const SECRET = 'hunter2hunter2'

test.each([
  ['rclone:drive:', 'rclone:drive:'],
  ['RCLONE:My Drive:a//./b/', 'rclone:My Drive:a/b'],
  ['rclone:nas:/srv/a,b:c', 'rclone:nas:/srv/a,b:c'],
  ['rclone:nas:--flag/$(x)%3F%20', 'rclone:nas:--flag/$(x)%3F%20'],
  ['rclone:./a:b', `rclone:${resolve('a:b')}`],
  ['rclone::local:a', `rclone:${resolve('a')}`],
  ['rclone:~/a', `rclone:${join(homedir(), 'a')}`],
  ['rclone:nas:a?config-file=my.conf', `rclone:nas:a?config-file=${resolve('my.conf')}`],
])('%s is shown and saved in one spelling', async (typed, shown) => {
  for (const location of [typed, shown]) {
    expect(portableLocation(location)).toBe(shown)
    expect((await openStore(location)).location).toBe(shown)
  }
})

test.each([
  [`rclone::sftp,host=h,pass=${SECRET}:a`, /connection string/],
  [`rclone:nas,pass=${SECRET}:a`, /connection string/],
  [`rclone:nas%2Cpass='a/${SECRET}':a`, /connection string/],
  ['rclone::memory:a', /connection string/],
  [`rclone:sftp://me:${SECRET}@host/a`, /credentials go in/],
  [`rclone:nas:a?pass=${SECRET}`, /not one of config-file/],
  ['rclone:--config=x:a', /name of a remote/],
  ['rclone:drive', /like rclone:REMOTE:path/],
  ['rclone:', /like rclone:REMOTE:path/],
  ['rclone:nas:a/../b', /"\.\."/],
  ['rclone:nas:a%0Ab', /control character/],
  [' rclone:nas:a', /begins with/],
])('%s is refused without being repeated', async (location, message) => {
  const error = await openStore(location).catch((thrown) => thrown)
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) })
  expect(inspect(error)).not.toContain(SECRET)
  expect(() => portableLocation(location)).toThrow(message)
})

test("only those of the user's variables that describe remotes and links reach rclone", () => {
  const kept = ['CONFIG', 'CONFIG_PASS', 'CONFIG_NAS_TYPE', 'PASSWORD_COMMAND', 'DRIVE_CHUNK_SIZE', 'BWLIMIT']
  const dropped = ['RC_ADDR', 'RC_PASS', 'RC_HTPASSWD', 'IGNORE_EXISTING', 'DUMP', 'CONFIG_TALLYSTICKSTORE_REMOTE']
  for (const name of [...kept, ...dropped]) vi.stubEnv(`RCLONE_${name}`, 'theirs')
  const env = environmentFor(parseLocation('rclone:nas:a'), 'password')
  expect([...kept, ...dropped].filter((name) => env[`RCLONE_${name}`] === 'theirs')).toEqual(kept)
})

test.each([
  ['write /mnt/a: no space left on device', 'STORE_FULL'],
  ['googleapi: Error 403: The quota has been exceeded., storageQuotaExceeded', 'STORE_FULL'],
  ['googleapi: Error 403: Quota exceeded for quota metric, rateLimitExceeded', 'STORE_UNREACHABLE'],
  ['ssh: handshake failed: ssh: unable to authenticate', 'STORE_DENIED'],
  ['open /mnt/forbidden/a: stale file handle', 'STORE_UNREACHABLE'],
  ['dial tcp: socket: too many open files', 'IO'],
  [`Get "https://me:${SECRET}@host/${SECRET}?key=${SECRET}": \x1b[2J EOF`, 'STORE_UNREACHABLE'],
])('%j is %s', (text, code) => {
  expect(explain(text).code).toBe(code)
  expect(explain(text).message).not.toContain(SECRET)
  expect(explain(text).message).not.toContain('\x1b')
})

test('a remote that cannot be opened is not an absent object', () => {
  expect(saysAbsent('failed to find object: object not found')).toBe(true)
  expect(saysAbsent('failed to make Fs: directory not found')).toBe(false)
})

test.each([
  ['null', 'STORE_FAULT'],
  ['{"list":[{"Name":"a","IsDir":false,"Size":"1"}]}', 'STORE_FAULT'],
  [`{"list":[],"padding":"${'x'.repeat(70_000)}"}`, 'STORE_FAULT'],
  ['{"list":[],"lastError":"failed to open directory: permission denied"}', 'STORE_DENIED'],
])('doubtful listing %# fails', async (text, code) => {
  const remote = new Remote({ send: async () => new Reply(200, {}, Readable.from([Buffer.from(text)]), {}) })
  await expect(remote.list('')).rejects.toMatchObject({ code })
})

test('a rename that succeeds but reports failure does not cost the object', async () => {
  const files = new Map([['marker', 'old']])
  const remote = {
    upload: async (path) => void files.set(path, 'new'),
    size: async (path) => files.get(path)?.length,
    list: async () => undefined,
    remove: async (path) => files.delete(path),
    async rename(from, to) {
      files.set(to, files.get(from)).delete(from)
      if (to === 'marker') throw new Error('The reply was lost.')
    },
  }
  await expect(new RemoteObjects(remote, { canRename: true }).write('marker', new Uint8Array())).rejects.toThrow('lost')
  expect([...files]).toEqual([['marker', 'new']])
})

test('where names can have twins, each folder is made once, and a twin is reported', async () => {
  const made = []
  const list = async (parent) => (parent === '' ? made : []).map((name) => ({ name, isFolder: true }))
  const remote = { list, makeFolder: async (folder) => void (folder && made.push(folder)) }
  await Promise.all(['a/1', 'a/2', 'b/1', 'a/3'].map((path) => new FolderMaker(remote).makeFor(path)))
  expect(made).toEqual(['a', 'b'])
  remote.makeFolder = async (folder) => void (folder && made.push(folder, folder))
  await expect(new FolderMaker(remote).makeFor('c/1')).rejects.toThrow(/two folders called "c".*dedupe/)
  await expect(collect(walk('', list, () => true))).rejects.toMatchObject({ code: 'STORE_FAULT' })
})
