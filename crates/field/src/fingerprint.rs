//! fingerprint(K, B) = Σ K^j · (element j of B).

use crate::{Element, mul};

/// Fingerprints blocks of one size under one key.
#[derive(Clone)]
pub struct Fingerprinter {
    key: Element,
    width: usize,
}

impl Fingerprinter {
    /// `block_bytes` is a positive multiple of 16.
    pub fn new(key: &Element, block_bytes: usize) -> Self {
        assert!(block_bytes > 0 && block_bytes.is_multiple_of(16), "a block is a positive multiple of 16 bytes");
        Self { key: *key, width: block_bytes / 16 }
    }

    /// Writes 16 bytes to `out` for each of the concatenated blocks.
    pub fn fingerprint(&self, blocks: &[u8], out: &mut [u8]) {
        assert_eq!(blocks.len(), out.len() * self.width);
        for (block, out) in blocks.chunks_exact(16 * self.width).zip(out.as_chunks_mut::<16>().0) {
            *out = (0..self.width).rev().fold([0; 16], |sum, j| {
                let shifted = mul(&self.key, &sum);
                std::array::from_fn(|i| shifted[i] ^ block[i * self.width + j])
            });
        }
    }
}
