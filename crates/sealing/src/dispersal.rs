//! Turns bytes into rows: data blocks, their fingerprints, and blinded parity.

use tallystick_field::{Fingerprinter, ReedSolomon};

use crate::blinding::{BLOCK_BYTES, add_masks};
use crate::cipher::Cipher;

pub struct Dispersal {
    pub code: ReedSolomon,
    pub fingerprinter: Fingerprinter,
    pub masks: Cipher,
}

impl Dispersal {
    /// Encodes the rows that hold `bytes` at `offset` in a file, and zeros around them.
    ///
    /// Each of the n columns gets a block for each row, and `fingerprints` gets m elements.
    pub fn encode(&self, offset: u64, mut bytes: &[u8], columns: &mut [&mut [u8]], fingerprints: &mut [u8]) {
        let data_shards = self.code.data_shards();
        let mut row = vec![0; data_shards * BLOCK_BYTES];
        let first_row = offset / row.len() as u64;
        let mut start = (offset % row.len() as u64) as usize;
        for (index, fingerprints) in fingerprints.chunks_exact_mut(data_shards * 16).enumerate() {
            let (own, rest) = bytes.split_at(bytes.len().min(row.len() - start));
            row[start..][..own.len()].copy_from_slice(own);
            row[start + own.len()..].fill(0);
            (bytes, start) = (rest, 0);

            self.fingerprinter.fingerprint(&row, fingerprints);
            let sources: Vec<&[u8]> = row.chunks_exact(BLOCK_BYTES).collect();
            let mut blocks: Vec<&mut [u8]> =
                columns.iter_mut().map(|column| &mut column[index * BLOCK_BYTES..][..BLOCK_BYTES]).collect();
            let (data, parity) = blocks.split_at_mut(data_shards);
            data.iter_mut().zip(&sources).for_each(|(block, source)| block.copy_from_slice(source));
            self.code.encode(&sources, parity);
            add_masks(&self.masks, first_row + index as u64, data_shards, parity);
        }
    }
}
