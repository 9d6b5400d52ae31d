//! The masks that hide the parity matrix.

use tallystick_field::{Element, combine};

use crate::cipher::{Cipher, Place, Purpose};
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
            expanded.take_if(|(key, _)| **key != mask.key);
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
