import { test } from 'vitest'
import { expectProcessesToShare } from '../support/processes.js'

test('four processes share a vault on SQLite', () => expectProcessesToShare())
