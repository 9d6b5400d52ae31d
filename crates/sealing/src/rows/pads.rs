//! The keystream that hides each stored fingerprint. It turns a sum of sealed fingerprints into a token.

use tallystick_field::{Element, combine_elements};

use super::FINGERPRINT_BYTES;
use super::trailer::place;
use crate::cipher::Cipher;
use crate::weights::weights;

/// Names the pads of one row, and the row's position in a sample.
pub struct Pad {
    pub key: [u8; 32],
    pub segment: u64,
    /// The row's place in its segment.
    pub block: usize,
    pub position: u32,
}

/// Adds Σ α^position · pad to one element of `output` for each of `columns`. Neighbours in `pads` that lie in one
/// segment share the work of making its keystream.
pub fn aggregate_pads(alpha: &Element, columns: &[u8], pads: &[Pad], output: &mut [u8]) {
    let width = columns.len() * FINGERPRINT_BYTES;
    let mut rows = vec![0; pads.len() * width];
    let mut stream = Vec::new();
    let mut first = 0;
    for run in pads.chunk_by(|a, b| a.segment == b.segment && crate::compare::equal_secrets(&a.key, &b.key)) {
        let cipher = Cipher::new(&run[0].key);
        let blocks = run.iter().map(|pad| pad.block + 1).max().unwrap_or(0);
        for (index, &column) in columns.iter().enumerate() {
            stream.clear();
            stream.resize(blocks * FINGERPRINT_BYTES, 0);
            cipher.mask(place(run[0].segment, column.into()), &mut stream);
            for (row, pad) in (first..).zip(run) {
                rows[row * width + index * FINGERPRINT_BYTES..][..FINGERPRINT_BYTES]
                    .copy_from_slice(&stream[pad.block * FINGERPRINT_BYTES..][..FINGERPRINT_BYTES]);
            }
        }
        first += run.len();
    }
    let positions: Vec<u32> = pads.iter().map(|pad| pad.position).collect();
    combine_elements(&weights(alpha, &positions), &rows.chunks_exact(width).collect::<Vec<_>>(), output);
}
