const assert = require('node:assert/strict')
const { TallystickError, Vault } = require('tallystick')

for (const subpath of ['kernels', 'protocol', 'public-audit', 'robust', 'server']) {
  assert.notDeepEqual(Object.keys(require(`tallystick/${subpath}`)), [])
}
assert.rejects(Vault.open('nowhere'), TallystickError).then(() => console.log('require works'))
