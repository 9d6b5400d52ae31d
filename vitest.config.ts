import { readdirSync, readFileSync } from 'node:fs'
import { defineConfig } from 'vitest/config'

// Tests reach only loopback, and a bundle of extra certificates would double the start of every command that they run.
delete process.env.NODE_EXTRA_CA_CERTS

// The timeouts only end a hung test; no test asserts on speed.
const shared = { testTimeout: 180_000, hookTimeout: 180_000, env: { AWS_EC2_METADATA_DISABLED: 'true' } }

/** Crashes, races, odds, large vaults and the manual's examples would take `npm test` past five minutes. */
const exhaustive = [
  'test/crash/**/*.test.ts',
  'test/simulation/{every-write*,quick-odds,random-odd}.test.ts',
  'test/public-audit/odds.test.ts',
  'test/robust/secrecy.test.ts',
  'test/vault/quick-cost.test.ts',
  'test/cli/many-files.test.ts',
  'test/docs/manual.test.ts',
]

/** Files that use nothing of `vi` change nothing in their process, so they can share one, and its compiled code. */
const plain = readdirSync('test', { recursive: true, encoding: 'utf8' })
  .map((path) => `test/${path.replaceAll('\\', '/')}`)
  .filter((path) => /^test\/(?!integration|release|simulation|stores).*\.test\.ts$/.test(path))
  .filter((path) => !/\bvi\./.test(readFileSync(path, 'utf8')))

// The long simulation makes short-lived objects at a great rate.
const execArgv =
  process.env.npm_lifecycle_event === 'simulate' ? ['--max-semi-space-size=64', '--min-semi-space-size=64'] : []

// The simulated disks keep a name only once its folder is synced, which the code does not do on Windows.
const posixOnly = process.platform === 'win32' ? ['test/simulation/**'] : []

export default defineConfig({
  test: {
    maxWorkers: '100%',
    projects: [
      {
        test: {
          ...shared,
          execArgv,
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: ['test/integration/**', 'test/release/**', ...posixOnly, ...plain, ...exhaustive],
        },
      },
      { test: { ...shared, name: 'unit-plain', include: plain, exclude: exhaustive, isolate: false } },
      { test: { ...shared, execArgv, name: 'exhaustive', include: exhaustive, exclude: posixOnly } },
      { test: { ...shared, name: 'integration', include: ['test/integration/**/*.test.ts'] } },
      { test: { ...shared, name: 'release', include: ['test/release/**/*.test.ts'] } },
    ],
  },
})
