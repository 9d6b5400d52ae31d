//! A product on all cores, in steps that are too short to hold up the event loop.

use std::num::NonZero;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use rayon::{ThreadPool, ThreadPoolBuilder};
use tallystick_field::Matrix;

const MOMENT: Duration = Duration::from_millis(1);
/// More threads than this would only wait for memory.
const MAX_THREADS: usize = 8;
/// The products of bytes that a thread takes on at a time: some tens of microseconds of work.
const PIECE_PRODUCTS: usize = 1 << 20;
const PAGE_BYTES: usize = 4096;
const SPINS: usize = 1000;

/// Threads of its own, since the caller must never wait behind another kind of job. On one core there are none.
static HELPERS: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let helpers = NonZero::new(std::thread::available_parallelism().ok()?.get().min(MAX_THREADS) - 1)?;
    ThreadPoolBuilder::new().num_threads(helpers.get()).build().ok()
});

/// Lends a closure to helpers that may wake too late for it. A scope would wait for those, and waking a thread can take
/// longer than the whole work.
struct Loan(RwLock<Option<&'static (dyn Fn() + Sync)>>);

/// Ends a loan, also when the lender's own share has panicked.
struct Recall(Arc<Loan>);

impl Drop for Recall {
    fn drop(&mut self) {
        // A helper ends its piece within microseconds, unless it has lost its core.
        let quickly = (0..SPINS).find_map(|_| self.0.0.try_write().inspect_err(|_| std::thread::yield_now()).ok());
        *quickly.unwrap_or_else(|| self.0.0.write().unwrap_or_else(PoisonError::into_inner)) = None;
    }
}

/// Runs `work` here, and on as many of `count` helpers as wake meanwhile.
fn with_helpers(count: usize, work: &(dyn Fn() + Sync)) {
    let Some(helpers) = (count > 0).then(|| HELPERS.as_ref()).flatten() else { return work() };
    // SAFETY: a helper uses the closure only under the read lock, and `Recall` takes it back before this returns.
    let lent = unsafe { std::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(work) };
    let recall = Recall(Arc::new(Loan(RwLock::new(Some(lent)))));
    for _ in 0..count.min(helpers.current_num_threads()) {
        let loan = Arc::clone(&recall.0);
        helpers.spawn(move || loan.0.read().iter().flat_map(|lent| **lent).for_each(|work| work()));
    }
    work();
}

/// Applies the matrix from the offset `start` on, until the slices or the moment end. Gives the offset that it reached.
pub fn apply_for_a_moment(matrix: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]], start: usize) -> usize {
    let (length, began) = (inputs[0].len(), Instant::now());
    let piece_bytes = (PIECE_PRODUCTS / (inputs.len() * outputs.len()).max(1)).next_multiple_of(PAGE_BYTES);
    let pieces: Vec<_> = outputs.iter_mut().map(|output| output[start..].chunks_mut(piece_bytes)).collect();
    let progress = Mutex::new((start, pieces));
    let take = || {
        let (next, pieces) = &mut *progress.lock().ok()?;
        if *next == length || (*next > start && began.elapsed() > MOMENT) {
            return None;
        }
        let range = *next..length.min(*next + piece_bytes);
        *next = range.end;
        Some((range, pieces.iter_mut().flat_map(Iterator::next).collect::<Vec<_>>()))
    };
    with_helpers((length - start).div_ceil(piece_bytes).saturating_sub(1), &|| {
        while let Some((range, mut outputs)) = take() {
            let inputs: Vec<&[u8]> = inputs.iter().map(|input| &input[range.clone()]).collect();
            matrix.apply_to_part(&inputs, &mut outputs, length);
        }
    });
    progress.into_inner().expect("no thread has panicked").0
}
