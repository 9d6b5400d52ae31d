//! Checks every byte of a segment's objects, and puts right what can be proved wrong.

use super::open::Opener;
use super::trailer::{Fingerprints, trailer_bytes};
use super::{BLOCK_BYTES, FINGERPRINT_BYTES, PAYLOAD_BYTES, RowCodec, Rows, State, TILE_ROWS, block, block_mut};
use crate::compare::equal_secrets;

impl RowCodec {
    /// Rebuilds a segment's objects in place, and says which of their trailers were wrong.
    ///
    /// A row that opens is sealed again, which gives the original bytes: its `done` byte is set, and its blocks end up
    /// `Good` or, having been replaced, `Bad` or `Absent`. A row that does not open is left exactly as it is.
    pub fn mend(
        &self,
        rows: Rows,
        segment: u64,
        objects: &mut [&mut [u8]],
        states: &mut [u8],
        done: &mut [u8],
    ) -> Vec<bool> {
        let m = self.data_columns();
        let blocks_end = rows.count * BLOCK_BYTES;
        let trailers: Vec<_> = objects.iter().map(|object| &object[blocks_end..]).collect();
        let (stored, authentic) = self.open_trailers(rows.cipher, segment, rows.count, &trailers);
        let by_row = stored.as_ref().map(|stored| {
            let mut by_row = vec![0; rows.count * m * FINGERPRINT_BYTES];
            stored.copy_by_row(self, &mut by_row);
            by_row
        });

        let mut opener = Opener::new(self, rows, by_row.as_deref());
        let mut computed = Fingerprints::zeroed(self, rows.count);
        let mut plain = vec![0; m * PAYLOAD_BYTES];
        let mut scratch = vec![vec![0; TILE_ROWS.min(rows.count) * BLOCK_BYTES]; self.columns()];
        for (start, tile) in rows.tiles() {
            let columns: Vec<&[u8]> = objects.iter().map(|object| &**object).collect();
            for row in 0..tile.count {
                done[start + row] = opener.open_row(start + row, &columns, states, &mut plain).into();
                for (column, payload) in scratch.iter_mut().zip(plain.chunks_exact(PAYLOAD_BYTES)) {
                    block_mut(column, row)[..PAYLOAD_BYTES].copy_from_slice(payload);
                }
            }
            // For a row that did not open this seals rubbish under the row's nonces. It must never leave `scratch`.
            let mut rebuilt: Vec<&mut [u8]> =
                scratch.iter_mut().map(|column| &mut column[..tile.count * BLOCK_BYTES]).collect();
            self.seal_tile(tile, &mut rebuilt, &mut computed, start);
            for row in (0..tile.count).filter(|row| done[start + row] == 1) {
                for (column, object) in objects.iter_mut().enumerate() {
                    let state = &mut states[column * rows.count + start + row];
                    replace(block_mut(object, start + row), block(rebuilt[column], row), state);
                }
            }
        }

        computed.encode(self);
        if let Some(prints) = if done.contains(&0) { stored } else { Some(computed) } {
            for (column, object) in objects.iter_mut().enumerate().filter(|(column, _)| !authentic[*column]) {
                prints.write_trailer(
                    rows.cipher,
                    segment,
                    column,
                    &mut object[blocks_end..][..trailer_bytes(rows.count)],
                );
            }
        }
        authentic.into_iter().map(|authentic| !authentic).collect()
    }
}

fn replace(stored: &mut [u8], right: &[u8], state: &mut u8) {
    if *state == State::Absent as u8 {
        stored.copy_from_slice(right);
    } else if equal_secrets(stored, right) {
        *state = State::Good as u8;
    } else {
        stored.copy_from_slice(right);
        *state = State::Bad as u8;
    }
}
