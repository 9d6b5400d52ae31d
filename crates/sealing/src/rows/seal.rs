//! From a file's bytes to the objects of a segment.

use super::trailer::Fingerprints;
use super::{BLOCK_BYTES, RowCodec, Rows, block_mut};
use crate::cipher::Purpose;

impl RowCodec {
    /// Turns a segment into its n objects, in place. Each data block arrives with its payload in its first 4,080 bytes.
    /// `by_row` receives the data blocks' fingerprints, row after row.
    pub fn seal(&self, rows: Rows, segment: u64, objects: &mut [&mut [u8]], by_row: &mut [u8]) {
        let mut fingerprints = Fingerprints::zeroed(self, rows.count);
        for (start, tile) in rows.tiles() {
            let range = start * BLOCK_BYTES..(start + tile.count) * BLOCK_BYTES;
            let mut columns: Vec<&mut [u8]> = objects.iter_mut().map(|object| &mut object[range.clone()]).collect();
            self.seal_tile(tile, &mut columns, &mut fingerprints, start);
        }
        fingerprints.encode(self);
        fingerprints.copy_by_row(self, by_row);
        for (column, object) in objects.iter_mut().enumerate() {
            fingerprints.write_trailer(rows.cipher, segment, column, &mut object[rows.count * BLOCK_BYTES..]);
        }
    }

    pub(super) fn seal_tile(&self, tile: Rows, columns: &mut [&mut [u8]], prints: &mut Fingerprints, start: usize) {
        let m = self.data_columns();
        for (column, blocks) in columns[..m].iter_mut().enumerate() {
            for row in 0..tile.count {
                tile.cipher.seal(tile.place(Purpose::Block, column, row), block_mut(blocks, row));
            }
            self.fingerprinter.fingerprint(blocks, prints.rows_mut(column, start, tile.count));
        }
        self.encode(columns);
        for (column, blocks) in columns.iter_mut().enumerate().skip(m) {
            for row in 0..tile.count {
                tile.cipher.mask(tile.place(Purpose::Mask, column, row), block_mut(blocks, row));
            }
        }
    }
}
