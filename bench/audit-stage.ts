// A 4+2 vault that is built once on folders, and then audited through servers or with one column on a bucket.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { type AuditOptions, type AuditReport, Vault } from 'tallystick'
import { initVault, inScratch, tallystick, writeNoise } from './workbench.js'

export const STORES = 6

export interface Contents {
  readonly files: number
  readonly fileBytes: number
}

export interface Stage {
  readonly root: string
  /** The folder of files that the vault holds. */
  readonly source: string
  readonly vault: string
  /** The stores' folders, in column order. */
  readonly folders: readonly string[]
}

export function withStage<T>({ files, fileBytes }: Contents, work: (stage: Stage) => Promise<T>): Promise<T> {
  return inScratch((root) => {
    const source = join(root, 'files')
    for (let index = 0; index < files; index++) {
      const folder = join(source, String(Math.floor(index / 100)))
      mkdirSync(folder, { recursive: true })
      writeNoise(join(folder, String(index)), fileBytes)
    }
    const vault = initVault(root, STORES - 2, 2)
    tallystick(vault, 'put', source)
    const folders = Array.from({ length: STORES }, (_, column) => join(root, String(column)))
    return work({ root, source, vault, folders })
  })
}

/**
 * Runs `work` on the vault with its columns at other locations, or detached where one is null. The settings are edited
 * for that, because `replace` would read every object.
 */
export async function withStores<T>(
  { vault: folder }: Stage,
  stores: readonly (string | null)[],
  work: (vault: Vault) => Promise<T>,
): Promise<T> {
  const path = join(folder, 'settings.json')
  const settings = readFileSync(path, 'utf8')
  writeFileSync(path, JSON.stringify({ ...JSON.parse(settings), stores }))
  try {
    const vault = await Vault.open(folder)
    return await work(vault).finally(() => vault.close())
  } finally {
    writeFileSync(path, settings)
  }
}

/** An audit that must pass, since a failed one does other work. */
export async function passedAudit(vault: Vault, options: AuditOptions): Promise<AuditReport> {
  const report = await vault.audit(options)
  if (!report.ok) throw new Error(`An audit failed: ${JSON.stringify(report.stores)}`)
  return report
}
