import { createHash, timingSafeEqual } from 'node:crypto'
import { auditorToken } from '../stores/credentials.js'

/** An owner may do everything. An auditor may ask only for what reveals nothing of the objects. */
export type Scope = 'owner' | 'auditor'

function digest(token: string): Buffer {
  return createHash('sha256').update(token).digest()
}

/** Makes the function that gives an `Authorization` header's scope. It compares tokens in constant time. */
export function recognizer(
  ownerToken: string,
  auditorTokens: readonly string[],
): (header: string | undefined) => Scope | undefined {
  const owner = digest(ownerToken)
  const auditors = [auditorToken(ownerToken), ...auditorTokens].map(digest)
  return (header) => {
    const offered = digest(/^Bearer +(\S+)$/i.exec(header ?? '')?.[1] ?? '')
    const isOwner = timingSafeEqual(offered, owner)
    const isAuditor = auditors.filter((auditor) => timingSafeEqual(offered, auditor)).length > 0
    return isOwner ? 'owner' : isAuditor ? 'auditor' : undefined
  }
}
