import { join } from 'node:path'
import { scratch } from '../support/scratch.js'
import { describeCatalog } from './conformance.js'

describeCatalog('SQLite', () => join(scratch(), 'catalog.db'))
