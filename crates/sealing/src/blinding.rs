//! The masks that hide the parity matrix.

use tallystick_field::{Element, combine};

use crate::cipher::{Cipher, Place, Purpose};
use crate::compare::equal_secrets;
use crate::weights::weights;

pub const BLOCK_BYTES: usize = 4096;

/// How many masks are made before they are combined. They stay in the second-level cache.
const BATCH_BLOCKS: usize = 16;

/// Names the masks of one row, and the row's position in a sample.
pub struct Mask {
    pub key: [u8; 32],
    pub row: u64,
    pub version: u32,
    pub position: u32,
}

/// Blinds a row's blocks from `first_column` on, or unblinds them. The key stands for the row's version.
pub fn add_masks(cipher: &Cipher, row: u64, first_column: usize, blocks: &mut [&mut [u8]]) {
    for (block, column) in blocks.iter_mut().zip(first_column..) {
        let column = u8::try_from(column).expect("a code has at most 256 columns");
        cipher.mask(Place { purpose: Purpose::Mask, column, index: row, version: 0 }, block);
    }
}

/// Adds Σ α^position · mask to one block of `output` for each of `columns`.
pub fn aggregate_masks(alpha: &Element, columns: &[u8], masks: &[Mask], output: &mut [u8]) {
    let positions: Vec<u32> = masks.iter().map(|mask| mask.position).collect();
    let weights = weights(alpha, &positions);
    let mut expanded: Option<(&[u8; 32], Cipher)> = None;
    let mut scratch = Vec::new();
    for (batch, weights) in masks.chunks(BATCH_BLOCKS).zip(weights.chunks(BATCH_BLOCKS)) {
        let column_bytes = batch.len() * BLOCK_BYTES;
        scratch.clear();
        scratch.resize(columns.len() * column_bytes, 0);
        for (index, mask) in batch.iter().enumerate() {
            expanded.take_if(|(key, _)| !equal_secrets(*key, &mask.key));
            let (_, cipher) = expanded.get_or_insert_with(|| (&mask.key, Cipher::new(&mask.key)));
            for (&column, blocks) in columns.iter().zip(scratch.chunks_exact_mut(column_bytes)) {
                let place = Place { purpose: Purpose::Mask, column, index: mask.row, version: mask.version };
                cipher.mask(place, &mut blocks[index * BLOCK_BYTES..][..BLOCK_BYTES]);
            }
        }
        for (blocks, sum) in scratch.chunks_exact(column_bytes).zip(output.chunks_exact_mut(BLOCK_BYTES)) {
            combine(weights, &blocks.chunks_exact(BLOCK_BYTES).collect::<Vec<_>>(), sum);
        }
    }
}
