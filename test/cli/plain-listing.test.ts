import { expect, test } from 'vitest'
import { plainListing } from '../../src/cli/command-name.js'

test('only a listing that needs no parser goes without one', () => {
  expect(plainListing(['ls'])).toEqual({ json: false })
  expect(plainListing(['--vault', 'ls', 'ls', 'a/', '--json'])).toEqual({ vault: 'ls', prefix: 'a/', json: true })
  const others = ['', 'put ls', 'ls a b', 'ls --help', 'ls -- -a', 'ls --vault', '--vault --json ls', 'ls --vault=a']
  for (const line of [...others, '--vault a --vault b ls', 'ls --snapshot latest', '--timeout 5 ls', 'ls -- --json'])
    expect(plainListing(line.split(' ')), line).toBeUndefined()
})
