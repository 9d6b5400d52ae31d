export const ON_WINDOWS = process.platform === 'win32'

/** A command that runs these statements, on any system. */
export const nodeCommand = (statements) => [process.execPath, '-e', statements]
