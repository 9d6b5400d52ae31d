import { homedir } from 'node:os'
import { join, resolve } from 'node:path'
import { inspect } from 'node:util'
import { afterEach, expect, test, vi } from 'vitest'
import { openStore, portableLocation } from '../../src/stores/open.js'
import { eventually } from '../support/eventually.js'
import { fileWith, open, serve, TOKEN } from '../support/servers.js'

afterEach(() => vi.unstubAllEnvs())

const SECRET = 'hunter2hunter2hunter2hunter2hunter2'
const probe = async (location) => (await open(location)).read('marker', 0, new Uint8Array(0))

test.each([
  ['some/folder/', resolve('some/folder')],
  ['HTTPS://Host.Invalid:443/', 'https://host.invalid'],
  ['https://host.invalid:7411/a/b/?token-file=t&ca-file=c', 'https://host.invalid:7411/a/b'],
  ['http://[::1]:7411?token-env=A', 'http://[::1]:7411'],
  ['s3://bucket/', 's3://bucket'],
  ['s3://bucket//a/b/?region=eu-west-1&credentials-env=A', 's3://bucket/a/b'],
  ['s3://bucket/a%20b%3F?profile=p', 's3://bucket/a b%3F?profile=p'],
  ['s3://bucket/a?profile=p&endpoint=https://S3.invalid:443/', 's3://bucket/a?endpoint=https://s3.invalid'],
])('%s is shown in one spelling, which opens the same place', async (typed, shown) => {
  for (const location of [typed, shown, portableLocation(typed)])
    expect((await openStore(location)).location).toBe(shown)
})

test('a saved location does not depend on the working folder', () => {
  expect(portableLocation('a/../b')).toBe(resolve('b'))
  expect(portableLocation('https://h.invalid?token-file=a+b%26c&ca-file=~/ca.pem')).toBe(
    `https://h.invalid?token-file=${resolve('a+b%26c')}&ca-file=${join(homedir(), 'ca.pem')}`,
  )
  expect(portableLocation('s3://bucket?credentials-file=keys')).toBe(`s3://bucket?credentials-file=${resolve('keys')}`)
})

test.each([
  [`https://user:${SECRET}@h.invalid`, /not before "@"/],
  [`https://user:${SECRET}/x@h.invalid`, /not before "@"/],
  [`https://h.invalid?token=${SECRET}`, /"token" is not one of token-file, token-env/],
  [`https://h.invalid?${SECRET}`, /an option is not one of/],
  [`https://h.invalid?token-env=${SECRET}`, /not its value/],
  [`https://h.invalid#${SECRET}`, /"#"/],
  [`https://h.invalid:${SECRET}`, /must be an address/],
  [` https://${SECRET}@h.invalid`, /begins with https/],
  [`s3:/${SECRET}`, /begins with https/],
  [`ftp://${SECRET}@h.invalid`, /must be a folder, or begin with/],
  [`s3://key:${SECRET}@bucket/x`, /name of a bucket/],
  [`s3://bucket?endpoint=https://key:${SECRET}@h.invalid`, /not before "@"/],
  [`s3://bucket?secret-key=${SECRET}`, /is not one of endpoint/],
  ['https://h.invalid?token-file=a&token-env=B', /exclude each other/],
  ['https://h.invalid?token-file=a&token-file=b', /twice/],
  ['https://h.invalid?token-file=', /needs a value/],
  ['https://h.invalid?token-file=100%', /begins no escape/],
  ['s3://bucket/a/../b', /no "\.", "\.\."/],
  ['s3://bucket?endpoint=h.invalid:9000', /endpoint must be an address/],
  ['s3://bucket?profile=a&credentials-env=B', /exclude each other/],
  ['s3://bucket?instance-role=false', /only be true/],
  ['s3://bucket?region=a.b', /region must be/],
  ['', /a folder or a URL/],
])('%s is refused without being repeated', async (location, message) => {
  const error = await openStore(location).catch((thrown) => thrown)
  expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) })
  expect(inspect(error)).not.toContain(SECRET)
  expect(() => portableLocation(location)).toThrow(message)
})

test('a token comes from a variable, or from a file however it was saved', async () => {
  const { url, log } = await serve()
  vi.stubEnv('OTHER', `${TOKEN}\n`)
  await probe(`${url}?token-env=OTHER`)
  const utf16 = Buffer.from(`\ufeff${TOKEN}\r\n`, 'utf16le')
  for (const saved of [`\ufeff${TOKEN}\r\n`, `\n ${TOKEN} \n\n`, utf16, Buffer.from(utf16).swap16()]) {
    await probe(`${url}?token-file=${fileWith(saved, 'a token+1')}`)
  }
  vi.stubEnv('TALLYSTICK_TOKEN', TOKEN)
  await probe(url)
  await eventually(() => expect(log.map(({ scope }) => scope)).toEqual(Array(6).fill('owner')))
})

test('a store with no usable token opens, fails its calls with the cause, and recovers', async () => {
  const { url } = await serve()
  vi.stubEnv('TALLYSTICK_TOKEN', '')
  const denied = (message) => ({ code: 'STORE_DENIED', message: expect.stringMatching(message) })
  await expect(probe(`${url}?token-file=absent`)).rejects.toMatchObject(denied(/absent" cannot be read \(ENOENT\)/))
  await expect(probe(`${url}?token-file=${fileWith('short')}`)).rejects.toMatchObject(denied(/32 to 512/))
  const store = await open(url)
  await expect(store.delete('a')).rejects.toMatchObject(denied(/Set TALLYSTICK_TOKEN/))
  vi.stubEnv('TALLYSTICK_TOKEN', SECRET)
  await expect(store.delete('a')).rejects.toMatchObject(denied(/401: The token is missing or wrong/))
  vi.stubEnv('TALLYSTICK_TOKEN', TOKEN)
  await store.delete('a')
})
