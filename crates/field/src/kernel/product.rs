//! A matrix that is ready to multiply byte slices.

use super::pass::{MAX_COLUMNS, MAX_ROWS, Mode};
use super::tiles::{Product, Writing};
use super::{Level, MAX_VECTOR_BYTES};

/// Slices that add up to this much would push each other out of most caches.
const UNCACHED_BYTES: usize = 8 << 20;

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
        let length = outputs.first().map_or(0, |output| output.len());
        self.write(inputs, outputs, if add { Writing::Add } else { self.overwriting(length) });
    }

    /// How to overwrite outputs of this length.
    pub fn overwriting(&self, length: usize) -> Writing {
        let is_large = length.saturating_mul(self.rows + self.columns) >= UNCACHED_BYTES;
        if is_large { Writing::Stream } else { Writing::Store }
    }

    pub fn write(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]], writing: Writing) {
        assert_eq!((outputs.len(), inputs.len()), (self.rows, self.columns), "wrong number of slices");
        let Some(length) = outputs.first().map(|output| output.len()) else { return };
        assert!(inputs.iter().all(|input| input.len() == length), "slices of unequal length");
        assert!(outputs.iter().all(|output| output.len() == length), "slices of unequal length");
        if length < MAX_VECTOR_BYTES && length < self.level.vector_bytes() {
            return self.apply_padded(inputs, outputs, writing == Writing::Add);
        }
        let first = if writing == Writing::Add { Mode::Add } else { self.store };
        // SAFETY: the checks above are those that a product needs, and the constants are this level's.
        unsafe { Product { level: self.level, constants: &self.constants, first, inputs, outputs }.run(writing) }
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
