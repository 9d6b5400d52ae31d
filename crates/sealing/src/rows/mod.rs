//! A vault's rows: sealed data blocks, blinded parity, and the fingerprints that end each segment.

mod mend;
mod open;
mod pads;
mod seal;
mod trailer;

use tallystick_field::{Element, Error, Fingerprinter, ReedSolomon};

use crate::cipher::{Cipher, Place, Purpose, TAG_BYTES};

pub use open::State;
pub use pads::{Pad, aggregate_pads};
pub use trailer::trailer_bytes;

pub const BLOCK_BYTES: usize = 4096;
pub const PAYLOAD_BYTES: usize = BLOCK_BYTES - TAG_BYTES;
pub const FINGERPRINT_BYTES: usize = 16;

/// Rows that are sealed, fingerprinted and encoded together, while they are in cache.
const TILE_ROWS: usize = 8;

/// A vault's secret code and fingerprint key.
pub struct RowCodec {
    code: ReedSolomon,
    fingerprinter: Fingerprinter,
}

/// Consecutive rows of one write.
#[derive(Clone, Copy)]
pub struct Rows<'a> {
    pub cipher: &'a Cipher,
    pub first: u64,
    pub count: usize,
}

impl Rows<'_> {
    fn place(&self, purpose: Purpose, column: usize, row: usize) -> Place {
        Place { purpose, column: column as u8, index: self.first + row as u64, version: 0 }
    }

    /// The tiles that cover these rows, each with the index of its first row.
    fn tiles(self) -> impl Iterator<Item = (usize, Self)> {
        (0..self.count).step_by(TILE_ROWS).map(move |start| {
            (start, Self { first: self.first + start as u64, count: TILE_ROWS.min(self.count - start), ..self })
        })
    }
}

impl RowCodec {
    pub fn new(data_columns: usize, parity_columns: usize, points: &[u8], key: &Element) -> Result<Self, Error> {
        Ok(Self {
            code: ReedSolomon::new(data_columns, parity_columns, Some(points))?,
            fingerprinter: Fingerprinter::new(key, BLOCK_BYTES),
        })
    }

    pub fn data_columns(&self) -> usize {
        self.code.data_shards()
    }

    pub fn columns(&self) -> usize {
        self.code.data_shards() + self.code.parity_shards()
    }

    /// Fills the parity columns from the data columns.
    fn encode(&self, columns: &mut [&mut [u8]]) {
        let (data, parity) = columns.split_at_mut(self.data_columns());
        self.code.encode(&data.iter().map(|column| &**column).collect::<Vec<_>>(), parity);
    }
}

fn block(column: &[u8], row: usize) -> &[u8] {
    &column[row * BLOCK_BYTES..][..BLOCK_BYTES]
}

fn block_mut(column: &mut [u8], row: usize) -> &mut [u8] {
    &mut column[row * BLOCK_BYTES..][..BLOCK_BYTES]
}
