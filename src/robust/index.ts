export { TallystickError } from '../common/errors.js'
export type { ByteRange } from './extents.js'
export { RobustFile } from './file.js'
export { type PlanOptions, planRobust, type RobustPlan } from './plan.js'
export {
  type Attack,
  chooseDownload,
  type DownloadOptions,
  damageMin,
  decideGroups,
  decideMinimumBlocks,
  detectionProbability,
  locateParity,
  lossProbability,
  minimumDownload,
  type PaperOptions,
  type PaperPlan,
  planPaper,
  recoveryProbability,
} from './planner.js'
export type { RobustSettings } from './shape.js'
export type * from './types.js'
