//! The end of a segment's object: a format header, then its blocks' fingerprints, sealed.

use super::{FINGERPRINT_BYTES, RowCodec};
use crate::cipher::{Cipher, Place, Purpose, TAG_BYTES};

const VERSION: u8 = 1;
const HEADER: [u8; 5] = [b'T', b'S', b's', b'g', VERSION];

pub fn trailer_bytes(rows: usize) -> usize {
    HEADER.len() + rows * FINGERPRINT_BYTES + TAG_BYTES
}

pub(super) fn place(segment: u64, column: usize) -> Place {
    Place { purpose: Purpose::Fingerprints, column: column as u8, index: segment, version: VERSION.into() }
}

/// The fingerprints of a segment's unblinded blocks, by column. They are linear, so each row of them is a codeword.
pub struct Fingerprints(Vec<Vec<u8>>);

impl Fingerprints {
    pub(super) fn zeroed(codec: &RowCodec, rows: usize) -> Self {
        Self(vec![vec![0; rows * FINGERPRINT_BYTES]; codec.columns()])
    }

    pub(super) fn rows_mut(&mut self, column: usize, start: usize, count: usize) -> &mut [u8] {
        &mut self.0[column][start * FINGERPRINT_BYTES..][..count * FINGERPRINT_BYTES]
    }

    /// Derives the parity columns from the data columns.
    pub(super) fn encode(&mut self, codec: &RowCodec) {
        codec.encode(&mut self.0.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
    }

    /// Writes out the data columns, row after row: the order in which tokens take them.
    pub fn copy_by_row(&self, codec: &RowCodec, by_row: &mut [u8]) {
        let m = codec.data_columns();
        for (index, fingerprint) in by_row.chunks_exact_mut(FINGERPRINT_BYTES).enumerate() {
            fingerprint.copy_from_slice(&self.0[index % m][index / m * FINGERPRINT_BYTES..][..FINGERPRINT_BYTES]);
        }
    }

    pub(super) fn write_trailer(&self, cipher: &Cipher, segment: u64, column: usize, trailer: &mut [u8]) {
        let (header, sealed) = trailer.split_at_mut(HEADER.len());
        header.copy_from_slice(&HEADER);
        sealed[..self.0[column].len()].copy_from_slice(&self.0[column]);
        cipher.seal(place(segment, column), sealed);
    }
}

impl RowCodec {
    /// A segment's fingerprints, if at least m of its trailers are authentic, and which of those given are.
    pub fn open_trailers(
        &self,
        cipher: &Cipher,
        segment: u64,
        rows: usize,
        trailers: &[&[u8]],
    ) -> (Option<Fingerprints>, Vec<bool>) {
        let mut prints = Fingerprints::zeroed(self, rows);
        let opened = trailers.iter().zip(&mut prints.0).enumerate().map(|(column, (trailer, plain))| {
            let sealed = trailer.strip_prefix(&HEADER).filter(|_| trailer.len() == trailer_bytes(rows));
            sealed.is_some_and(|sealed| cipher.open_into(place(segment, column), sealed, plain))
        });
        let authentic: Vec<bool> = opened.collect();

        let m = self.data_columns();
        let sources: Vec<usize> = (0..self.columns()).filter(|&column| authentic[column]).take(m).collect();
        if sources.len() < m {
            return (None, authentic);
        }
        let targets: Vec<usize> = (0..m).filter(|&column| !authentic[column]).collect();
        if !targets.is_empty() {
            let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
            for (column, bytes) in prints.0.iter_mut().enumerate() {
                if sources.contains(&column) {
                    inputs.push(bytes.as_slice());
                } else if targets.contains(&column) {
                    outputs.push(bytes.as_mut_slice());
                }
            }
            self.code.decoder(&sources, &targets).expect("the sources are m columns").apply(&inputs, &mut outputs);
        }
        prints.encode(self);
        (Some(prints), authentic)
    }
}
