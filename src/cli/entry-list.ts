import * as list from './list.js'
import { main } from './main.js'

main(process.argv.slice(2), [list])
