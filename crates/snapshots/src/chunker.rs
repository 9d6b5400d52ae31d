//! Where chunks end, and what they are called. Both depend on the vault's key.

use fastcdc::v2020::{Normalization, cut_gear, select_masks};

pub type Id = [u8; 16];

/// The least, the usual and the greatest size of a chunk.
pub struct Sizes(pub usize, pub usize, pub usize);

pub const CONTENT: Sizes = Sizes(256 << 10, 1 << 20, 4 << 20);
/// Smaller, so that one changed file in a very large folder costs little.
pub const LISTING: Sizes = Sizes(16 << 10, 64 << 10, 256 << 10);

pub struct Chunker {
    id_key: [u8; 32],
    gear: Vec<u64>,
    shifted_gear: Vec<u64>,
}

impl Chunker {
    pub fn new(id_key: [u8; 32], table_key: &[u8; 32]) -> Self {
        let mut table = [0; 256 * 8];
        blake3::Hasher::new_keyed(table_key).finalize_xof().fill(&mut table);
        let gear: Vec<u64> = table.as_chunks().0.iter().map(|&bytes| u64::from_le_bytes(bytes)).collect();
        Self { id_key, shifted_gear: gear.iter().map(|entry| entry << 1).collect(), gear }
    }

    pub fn id(&self, chunk: &[u8]) -> Id {
        *blake3::keyed_hash(&self.id_key, chunk).as_bytes().first_chunk().expect("a hash has 32 bytes")
    }

    /// Cuts chunks from the start of `bytes`. Unless they are the `last`, it leaves those whose end is not known yet.
    pub fn cut<'a>(&self, mut bytes: &'a [u8], &Sizes(min, usual, max): &Sizes, last: bool) -> Vec<&'a [u8]> {
        let (strict, loose) = select_masks(usual, Normalization::Level2);
        let mut chunks = Vec::new();
        while bytes.len() >= max || (last && !bytes.is_empty()) {
            let (_, length) = cut_gear(
                bytes,
                min,
                usual,
                max,
                strict,
                loose,
                strict << 1,
                loose << 1,
                &self.gear,
                &self.shifted_gear,
            );
            let (chunk, rest) = bytes.split_at(length);
            chunks.push(chunk);
            bytes = rest;
        }
        chunks
    }
}
