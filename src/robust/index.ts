export { TallystickError } from '../common/errors.js'
export { type PlanOptions, planRobust, type RobustPlan } from './costs.js'
export type { ByteRange } from './extents.js'
export { RobustFile } from './file.js'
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
} from './paper-formulas.js'
export type { RobustSettings } from './shape-and-risk.js'
export type * from './types.js'
