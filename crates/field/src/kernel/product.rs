//! Matrix × byte slices, cut into passes that suit the registers and the caches.

use std::ops::Range;

use super::pass::{MAX_COLUMNS, MAX_ROWS, Mode, Pass};
use super::{LINE_BYTES, Level, MAX_VECTOR_BYTES};

/// The bytes of each slice that all passes finish before any moves on, so that the outputs stay in the second cache.
const TILE_BYTES: usize = 16 << 10;
/// Shorter slices are not worth aligning, or splitting by columns.
const LONG_BYTES: usize = 1 << 10;

/// A matrix in the form that one level multiplies by: by group of rows, then by column, then by row.
#[derive(Clone, Debug)]
pub struct Prepared {
    level: Level,
    rows: usize,
    columns: usize,
    constants: Vec<u64>,
    /// How to overwrite the outputs.
    store: Mode,
}

impl Prepared {
    #[inline]
    pub fn new(level: Level, rows: usize, columns: usize, entry: impl Fn(usize, usize) -> u8) -> Self {
        let mut bytes = Vec::with_capacity(rows * columns);
        for first in (0..rows).step_by(MAX_ROWS) {
            for column in 0..columns {
                bytes.extend((first..rows.min(first + MAX_ROWS)).map(|row| entry(row, column)));
            }
        }
        let sums_to_one = |row| (0..columns).fold(0, |sum, column| sum ^ entry(row, column)) == 1;
        let store = if columns <= MAX_COLUMNS && (0..rows).all(sums_to_one) { Mode::Pivot } else { Mode::Store };
        Self { level, rows, columns, constants: level.constants(&bytes), store }
    }

    /// The matrix of 16 rows that has these columns. Tokens need one for every few kilobytes, so it must come cheap.
    pub fn from_columns(level: Level, columns: &[[u8; 16]]) -> Self {
        let mut groups = Vec::with_capacity(columns.len() * 16 / MAX_ROWS);
        for group in 0..16 / MAX_ROWS {
            groups.extend(columns.iter().map(|column| column.as_chunks::<MAX_ROWS>().0[group]));
        }
        let constants = level.constants(groups.as_flattened());
        Self { level, rows: 16, columns: columns.len(), constants, store: Mode::Store }
    }

    /// Writes the product to the outputs, or adds it to them.
    pub fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], add: bool) {
        assert_eq!((outputs.len(), inputs.len()), (self.rows, self.columns), "wrong number of slices");
        let Some(length) = outputs.first().map(|output| output.len()) else { return };
        assert!(inputs.iter().all(|input| input.len() == length), "slices of unequal length");
        assert!(outputs.iter().all(|output| output.len() == length), "slices of unequal length");
        if length < MAX_VECTOR_BYTES && length < self.level.vector_bytes() {
            return self.apply_padded(inputs, outputs, add);
        }
        let first = if add { Mode::Add } else { self.store };
        let whole = self.columns.max(1);
        // SAFETY: the checks above are those that `passes` needs, and every range ends within `length`.
        let mut passes = |range, columns| unsafe { self.passes(inputs, outputs, range, columns, first) };
        if length < LONG_BYTES {
            return passes(0..length, whole);
        }
        // Slices tend to share their place within a cache line, so aligning one aligns them all.
        let head = inputs.first().map_or(0, |input| input.as_ptr().addr().wrapping_neg() % LINE_BYTES);
        let tail = length - (length - head) % (2 * MAX_VECTOR_BYTES);
        passes(0..head, whole);
        for start in (head..tail).step_by(TILE_BYTES) {
            passes(start..tail.min(start + TILE_BYTES), whole.div_ceil(whole.div_ceil(MAX_COLUMNS)));
        }
        passes(tail..length, whole);
    }

    /// Covers `range`, `columns` inputs at a time. The slices must match the matrix in number, and have one length,
    /// which is at least a vector and includes `range`.
    unsafe fn passes(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        range: Range<usize>,
        columns: usize,
        first: Mode,
    ) {
        if range.is_empty() {
            return;
        }
        let words = self.constants.len() / (self.rows * self.columns).max(1);
        let mut rest = &self.constants[..];
        for outputs in outputs.chunks_mut(MAX_ROWS) {
            for start in (0..self.columns.max(1)).step_by(columns) {
                let inputs = &inputs[start..self.columns.min(start + columns)];
                let constants;
                (constants, rest) = rest.split_at(outputs.len() * inputs.len() * words);
                let mode = if start == 0 { first } else { Mode::Add };
                // SAFETY: the caller vouches for the slices, and the constants are this level's.
                unsafe { Pass { constants, inputs, outputs, range: range.clone(), mode }.run(self.level) };
            }
        }
    }

    fn apply_padded(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], add: bool) {
        let width = self.level.vector_bytes();
        let mut padded = vec![0; (inputs.len() + outputs.len()) * width];
        let slices = inputs.iter().copied().chain(outputs.iter().map(|output| &**output));
        padded.chunks_mut(width).zip(slices).for_each(|(copy, slice)| copy[..slice.len()].copy_from_slice(slice));
        let (from, to) = padded.split_at_mut(inputs.len() * width);
        self.apply(&from.chunks(width).collect::<Vec<_>>(), &mut to.chunks_mut(width).collect::<Vec<_>>(), add);
        outputs
            .iter_mut()
            .zip(to.chunks(width))
            .for_each(|(output, copy)| output.copy_from_slice(&copy[..output.len()]));
    }
}
