import { createHmac } from 'node:crypto'
import { expect, test } from 'vitest'
import { deriveHex, deriveKey } from '../../src/common/crypto.js'
import { quickHmac } from '../../src/common/hmac.js'

test("the quick HMAC is Node's, at any length of key and message", () => {
  for (const keyBytes of [0, 32, 64, 65]) {
    const key = Buffer.alloc(keyBytes, 'key')
    for (const text of ['€'.repeat(3000), '', 'a\u{1f600}\udfff', '€'.repeat(2707)]) {
      const expected = createHmac('sha256', key)
        .update(text)
        .update(Uint8Array.of(1, 2, 0, 0, 9))
        .digest('hex')
      expect(quickHmac(key, [text, 0x201, Uint8Array.of(9)], 'hex')).toBe(expected)
      expect(deriveHex(key, 'label', [text, key])).toBe(Buffer.from(deriveKey(key, 'label', text, key)).toString('hex'))
    }
  }
})
