import { describePackedCalls } from './packs-calls.js'
import { describePackDamage } from './packs-damage.js'

describePackedCalls('SQLite')
describePackDamage('SQLite')
