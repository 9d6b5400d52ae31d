// Only type-checked, under `strict` and with the package's own declarations checked too.
import { type AuditReport, MemoryStore, type Store, TallystickError, Vault } from 'tallystick'
import { ReedSolomon } from 'tallystick/kernels'
import { disperse, respond } from 'tallystick/protocol'

export * as publicAudit from 'tallystick/public-audit'
export * as robust from 'tallystick/robust'
export * as server from 'tallystick/server'

const stores: Store[] = [new MemoryStore(), new MemoryStore()]
const vault = await Vault.create('vault', { stores, parity: 1 })
await vault.put('file', process.stdin, { onProgress: ({ done }) => done.toFixed() })
export const report: AuditReport = await vault.audit({ full: true })
export const lost = (error: unknown): boolean => error instanceof TallystickError && error.code === 'DATA_LOST'
export const valid: boolean = new ReedSolomon(4, 2).verify([])

const { owner, vectors } = disperse(await vault.get('file'), { dataShards: 4, parityShards: 2 })
const challenge = owner.challenge()
export const faulty: readonly number[] = owner.verify(
  challenge,
  vectors.map((vector) => respond(vector, challenge)),
).faulty

// @ts-expect-error A name is text.
await vault.get(7)
