/** In its composed form. */
export const PASSPHRASE = 'caf\u00e9 marmot quiver gravel \u00fcber lantern'

/** With a work factor that takes milliseconds. */
export const QUICKLY = { passphrase: PASSPHRASE, workFactor: 4 }
