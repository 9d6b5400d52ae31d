//! fingerprint(K, B) = Σ K^j · (element j of B).

use crate::kernel::fold::Folder;
use crate::{Element, Level};

/// Fingerprints blocks of one size under one key.
#[derive(Clone)]
pub struct Fingerprinter {
    folder: Folder,
    block_bytes: usize,
}

impl Fingerprinter {
    /// `block_bytes` is a positive multiple of 16.
    pub fn new(key: &Element, block_bytes: usize) -> Self {
        Self::on(Level::current(), key, block_bytes)
    }

    pub(crate) fn on(level: Level, key: &Element, block_bytes: usize) -> Self {
        assert!(block_bytes > 0 && block_bytes.is_multiple_of(16), "a block is a positive multiple of 16 bytes");
        Self { folder: Folder::new(level, key), block_bytes }
    }

    /// Writes 16 bytes to `out` for each of the concatenated blocks.
    pub fn fingerprint(&self, blocks: &[u8], out: &mut [u8]) {
        let (elements, []) = out.as_chunks_mut() else { panic!("a fingerprint is 16 bytes") };
        self.folder.fingerprint(blocks, self.block_bytes / 16, elements);
    }
}
