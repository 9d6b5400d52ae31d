import { defineConfig } from 'vitest/config'

// The timeouts only end a hung test; no test asserts on speed.
const shared = { testTimeout: 180_000, hookTimeout: 180_000, env: { AWS_EC2_METADATA_DISABLED: 'true' } }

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
          exclude: ['test/integration/**', 'test/release/**', ...posixOnly],
        },
      },
      { test: { ...shared, name: 'integration', include: ['test/integration/**/*.test.ts'] } },
      { test: { ...shared, name: 'release', include: ['test/release/**/*.test.ts'] } },
    ],
  },
})
