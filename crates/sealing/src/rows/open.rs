//! From untrusted blocks back to a file's bytes. Only what AES-GCM accepts is ever given out.

use std::collections::HashMap;

use tallystick_field::Matrix;

use super::{BLOCK_BYTES, FINGERPRINT_BYTES, PAYLOAD_BYTES, RowCodec, Rows, block, block_mut};
use crate::cipher::Purpose;
use crate::compare::equal_secrets;

/// Sets of parity blocks tried on one row when no fingerprints say which are good. This is every set for k ≤ 10.
const MAX_TRIALS: usize = 256;
const MAX_DECODERS: usize = 64;

/// What is known of a block. Callers keep one byte for each, column after column.
#[derive(Clone, Copy)]
pub enum State {
    Absent = 0,
    Unchecked = 1,
    Good = 2,
    Bad = 3,
}

/// Opens rows one at a time, keeping the decoding matrices and scratch space between them.
pub(super) struct Opener<'a> {
    codec: &'a RowCodec,
    rows: Rows<'a>,
    /// The data blocks' fingerprints for `rows`, row after row.
    fingerprints: Option<&'a [u8]>,
    decoders: HashMap<Vec<usize>, Matrix>,
    unblinded: Vec<u8>,
    decoded: Vec<u8>,
}

impl RowCodec {
    /// Opens each row whose `done` byte is zero into its part of `plain`, and sets the byte if that worked. It may be
    /// called again with more columns, or with `fingerprints`. A column that has not been fetched is empty.
    pub fn open(
        &self,
        rows: Rows,
        columns: &[&[u8]],
        fingerprints: Option<&[u8]>,
        states: &mut [u8],
        plain: &mut [u8],
        done: &mut [u8],
    ) {
        let mut opener = Opener::new(self, rows, fingerprints);
        for (row, (plain, done)) in plain.chunks_exact_mut(self.data_columns() * PAYLOAD_BYTES).zip(done).enumerate() {
            if *done == 0 {
                *done = opener.open_row(row, columns, states, plain).into();
            }
        }
    }
}

impl<'a> Opener<'a> {
    pub(super) fn new(codec: &'a RowCodec, rows: Rows<'a>, fingerprints: Option<&'a [u8]>) -> Self {
        Self { codec, rows, fingerprints, decoders: HashMap::new(), unblinded: Vec::new(), decoded: Vec::new() }
    }

    pub(super) fn open_row(&mut self, row: usize, columns: &[&[u8]], states: &mut [u8], plain: &mut [u8]) -> bool {
        let (m, rows) = (self.codec.data_columns(), self.rows);
        let mut missing = Vec::new();
        for (column, payload) in plain.chunks_exact_mut(PAYLOAD_BYTES).enumerate() {
            let state = &mut states[column * rows.count + row];
            if *state == State::Unchecked as u8 {
                let place = rows.place(Purpose::Block, column, row);
                let good = rows.cipher.open_into(place, block(columns[column], row), payload);
                *state = if good { State::Good } else { State::Bad } as u8;
            }
            if *state != State::Good as u8 {
                missing.push(column);
            }
        }
        if missing.is_empty() {
            return true;
        }

        let mut parity: Vec<usize> = (m..self.codec.columns())
            .filter(|column| states[column * rows.count + row] == State::Unchecked as u8)
            .collect();
        self.unblinded.resize((self.codec.columns() - m) * BLOCK_BYTES, 0);
        for &column in &parity {
            let unblinded = block_mut(&mut self.unblinded, column - m);
            unblinded.copy_from_slice(block(columns[column], row));
            rows.cipher.mask(rows.place(Purpose::Mask, column, row), unblinded);
        }
        if let Some(by_row) = self.fingerprints {
            let data = &by_row[row * m * FINGERPRINT_BYTES..][..m * FINGERPRINT_BYTES];
            self.reject(row, &mut parity, states, data);
        }
        self.search(row, columns, &missing, parity, states, plain)
    }

    /// Marks as bad, and drops, the parity blocks that do not go with these fingerprints of the row's data blocks.
    fn reject(&self, row: usize, parity: &mut Vec<usize>, states: &mut [u8], data: &[u8]) {
        let mut expected = data.to_vec();
        expected.resize(self.codec.columns() * FINGERPRINT_BYTES, 0);
        self.codec.encode(&mut expected.chunks_exact_mut(FINGERPRINT_BYTES).collect::<Vec<_>>());
        parity.retain(|&column| {
            let mut found = [0; FINGERPRINT_BYTES];
            self.codec
                .fingerprinter
                .fingerprint(block(&self.unblinded, column - self.codec.data_columns()), &mut found);
            let good = equal_secrets(&found, &expected[column * FINGERPRINT_BYTES..][..FINGERPRINT_BYTES]);
            if !good {
                states[column * self.rows.count + row] = State::Bad as u8;
            }
            good
        });
    }

    /// Parity has no tag of its own: a set of it is good if the data blocks decoded from it are authentic.
    fn search(
        &mut self,
        row: usize,
        columns: &[&[u8]],
        missing: &[usize],
        mut parity: Vec<usize>,
        states: &mut [u8],
        plain: &mut [u8],
    ) -> bool {
        if parity.len() < missing.len() {
            return false;
        }
        let mut chosen: Vec<usize> = (0..missing.len()).collect();
        for trial in 0..MAX_TRIALS {
            if self.decode(row, columns, missing, chosen.iter().map(|&index| parity[index]), plain) {
                if trial > 0 {
                    let data = self.data_fingerprints(row, columns, missing);
                    self.reject(row, &mut parity, states, &data);
                }
                return true;
            }
            if !next_subset(&mut chosen, parity.len()) {
                break;
            }
        }
        false
    }

    fn decode(
        &mut self,
        row: usize,
        columns: &[&[u8]],
        missing: &[usize],
        parity: impl Iterator<Item = usize>,
        plain: &mut [u8],
    ) -> bool {
        let m = self.codec.data_columns();
        let sources: Vec<usize> = (0..m).filter(|column| !missing.contains(column)).chain(parity).collect();
        let inputs: Vec<&[u8]> = sources
            .iter()
            .map(|&column| if column < m { block(columns[column], row) } else { block(&self.unblinded, column - m) })
            .collect();
        if self.decoders.len() >= MAX_DECODERS {
            self.decoders.clear();
        }
        let decoder = self.decoders.entry(sources).or_insert_with_key(|sources| {
            self.codec.code.decoder(sources, missing).expect("the sources are m columns")
        });
        self.decoded.resize(missing.len() * BLOCK_BYTES, 0);
        decoder.apply(&inputs, &mut self.decoded.chunks_exact_mut(BLOCK_BYTES).collect::<Vec<_>>());
        missing.iter().enumerate().all(|(index, &column)| {
            let payload = &mut plain[column * PAYLOAD_BYTES..][..PAYLOAD_BYTES];
            self.rows.cipher.open_into(
                self.rows.place(Purpose::Block, column, row),
                block(&self.decoded, index),
                payload,
            )
        })
    }

    /// The fingerprints of a row's data blocks, just after `decode` has succeeded.
    fn data_fingerprints(&self, row: usize, columns: &[&[u8]], missing: &[usize]) -> Vec<u8> {
        let mut prints = vec![0; self.codec.data_columns() * FINGERPRINT_BYTES];
        for (column, print) in prints.chunks_exact_mut(FINGERPRINT_BYTES).enumerate() {
            let sealed = match missing.binary_search(&column) {
                Ok(index) => block(&self.decoded, index),
                Err(_) => block(columns[column], row),
            };
            self.codec.fingerprinter.fingerprint(sealed, print);
        }
        prints
    }
}

/// Steps a sorted subset of `0..count` to the next in lexical order. False after the last.
fn next_subset(chosen: &mut [usize], count: usize) -> bool {
    let size = chosen.len();
    let Some(index) = (0..size).rev().find(|&index| chosen[index] < count - size + index) else { return false };
    let first = chosen[index] + 1;
    for (step, member) in chosen[index..].iter_mut().enumerate() {
        *member = first + step;
    }
    true
}
