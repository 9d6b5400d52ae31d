//! Cuts a product into passes that suit the registers and the caches.

use std::array::from_fn;
use std::mem::MaybeUninit;
use std::ops::Range;

use super::pass::{MAX_COLUMNS, MAX_ROWS, Mode, Pass, Places};
use super::{LINE_BYTES, Level, MAX_VECTOR_BYTES, fence};

/// The bytes of each slice that all passes finish before any moves on, so that the sums stay in the second cache.
const TILE_BYTES: usize = 16 << 10;
/// Shorter slices are not worth aligning, or splitting by columns.
const LONG_BYTES: usize = 1 << 10;
/// Shorter slices are likely to be in a cache already.
const PREFETCH_FROM_BYTES: usize = 128 << 10;
/// The inputs of each pass, where one cannot take them all and they compete for the caches. Shards often lie a multiple
/// of 4 KiB apart and so share the eight ways of one set of the first cache.
const SPLIT_COLUMNS: usize = 6;
const SETS: usize = 4096 / LINE_BYTES;
/// An odd number of cache lines, so that each row of sums has sets of its own.
const SUMS_STRIDE: usize = TILE_BYTES + 17 * LINE_BYTES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Writing {
    Add,
    Store,
    /// Stores past the caches where it can, which spares memory the reading of what is to be overwritten.
    Stream,
}

/// The sums of one tile, between its passes.
#[repr(C, align(64))]
struct Sums([[u8; SUMS_STRIDE]; MAX_ROWS]);

/// There is at least one output. All slices have one length, which is at least a vector. The constants are in the form
/// of `level`, one for each input and output: by group of rows, then by column, then by row.
pub struct Product<'a, 'b> {
    pub level: Level,
    pub constants: &'a [u64],
    /// The mode of the pass that takes the first input.
    pub first: Mode,
    pub inputs: &'a [&'a [u8]],
    pub outputs: &'a mut [&'b mut [u8]],
}

/// How the passes over one range work.
#[derive(Clone, Copy)]
struct Manner {
    /// The inputs of each pass.
    columns: usize,
    /// Where the sums wait between passes, if not in the outputs. Then the range is at most a tile of whole vectors.
    sums: Option<*mut Sums>,
    prefetches: bool,
    streams: bool,
}

/// Whether more of the slices begin in one set of the first cache than a pass should read there.
fn share_sets(slices: &[&[u8]]) -> bool {
    let mut counts = [0u8; SETS];
    slices.iter().any(|slice| {
        let count = &mut counts[slice.as_ptr().addr() / LINE_BYTES % SETS];
        *count += 1;
        usize::from(*count) > SPLIT_COLUMNS
    })
}

impl Product<'_, '_> {
    /// The product must be as described above.
    pub unsafe fn run(mut self, writing: Writing) {
        let (length, all) = (self.outputs[0].len(), self.inputs.len().max(1));
        let plain = Manner { columns: all, sums: None, prefetches: false, streams: false };
        if length < LONG_BYTES {
            // SAFETY: the caller's promises are passed on.
            return unsafe { self.passes(0..length, plain) };
        }
        // Slices tend to share their place within a cache line, so aligning one aligns them all.
        let gap = |output: &&mut [u8]| output.as_ptr().addr().wrapping_neg() % LINE_BYTES;
        let head = gap(&self.outputs[0]);
        let tail = length - (length - head) % (2 * MAX_VECTOR_BYTES);
        let manner = Manner {
            prefetches: writing == Writing::Stream || length >= PREFETCH_FROM_BYTES,
            streams: writing == Writing::Stream && self.outputs.iter().all(|output| gap(output) == head),
            ..plain
        };
        // SAFETY: every range ends within `length`, and the one that streams begins at a cache line of each output.
        unsafe {
            self.passes(0..head, plain);
            if all <= MAX_COLUMNS && self.outputs.len() <= MAX_ROWS {
                self.passes(head..tail, manner);
            } else {
                self.tiles(head..tail, manner);
            }
            self.passes(tail..length, plain);
        }
        if manner.streams {
            fence();
        }
    }

    /// Apart, since its large frame would cost every call.
    #[inline(never)]
    unsafe fn tiles(&mut self, range: Range<usize>, manner: Manner) {
        let (all, mut sums) = (manner.columns, MaybeUninit::<Sums>::uninit());
        let is_crowded = all > MAX_COLUMNS && (manner.prefetches || share_sets(self.inputs));
        let columns = all.div_ceil(all.div_ceil(if is_crowded { SPLIT_COLUMNS } else { MAX_COLUMNS }));
        let manner = Manner { columns, sums: Some(sums.as_mut_ptr()), ..manner };
        for start in range.clone().step_by(TILE_BYTES) {
            // SAFETY: the caller's range is whole pairs of vectors, and so is a tile.
            unsafe { self.passes(start..range.end.min(start + TILE_BYTES), manner) };
        }
    }

    /// The slices must include `range`.
    unsafe fn passes(&mut self, range: Range<usize>, Manner { columns, sums, prefetches, streams }: Manner) {
        if range.is_empty() {
            return;
        }
        let (length, all) = (self.outputs[0].len(), self.inputs.len());
        let words = self.constants.len() / (self.outputs.len() * all).max(1);
        let mut rest = self.constants;
        for outputs in self.outputs.chunks_mut(MAX_ROWS) {
            let rows = outputs.len();
            let last: Places = from_fn(|row| outputs.get_mut(row).map_or(std::ptr::null_mut(), |row| row.as_mut_ptr()));
            let row_of_sums = |sums: *mut Sums, row| sums.cast::<u8>().wrapping_add(row * SUMS_STRIDE);
            let between = sums.map_or(last, |sums| from_fn(|row| row_of_sums(sums, row).wrapping_sub(range.start)));
            for start in (0..all.max(1)).step_by(columns) {
                let (inputs, is_last) = (&self.inputs[start..all.min(start + columns)], start + columns >= all);
                let constants;
                (constants, rest) = rest.split_at(rows * inputs.len() * words);
                let (mode, earlier) = if start == 0 { (self.first, last) } else { (Mode::Add, between) };
                let (targets, streams) = if is_last { (last, streams) } else { (between, false) };
                let range = range.clone();
                let pass = Pass { constants, inputs, rows, earlier, targets, length, range, mode, prefetches, streams };
                // SAFETY: the caller vouches for the slices. The first pass has written the sums that a later one reads.
                unsafe { pass.run(self.level) };
            }
        }
    }
}
