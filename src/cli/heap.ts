const LARGE_BYTES = 112 << 20
const LOOK_EVERY_MS = 500

/**
 * V8 lets a heap grow to four times what is alive in it, which for a million files is most of a command's memory. Once
 * the heap is large this allows half as much again. A small one is left alone, since collecting it more often costs time.
 */
export function restrainHeap(): void {
  const timer = setInterval(() => {
    if (process.memoryUsage().heapTotal < LARGE_BYTES) return
    clearInterval(timer)
    void import('node:v8').then(({ setFlagsFromString }) => setFlagsFromString('--heap-growing-percent=50'))
  }, LOOK_EVERY_MS).unref()
}
