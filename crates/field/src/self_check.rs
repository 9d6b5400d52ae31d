//! Known answers, so that a faulty compiler, emulator or CPU is an error and never bad parity.

use crate::kernel::product::Prepared;
use crate::{Element, Fingerprinter, Level, gf_mul, mul};

/// Long enough for the paired, single and partial steps of the widest vectors.
const WIDTH: usize = 2 * 64 + 64 + 5;

pub fn passes(level: Level) -> bool {
    let block: Vec<u8> = (0..16 * WIDTH as u32).map(|i| (i.wrapping_mul(0x9E37_79B1) >> 24) as u8).collect();
    let slices: Vec<&[u8]> = block.chunks(WIDTH).collect();
    multiplies(level, 3, &slices[..4]) && multiplies(level, 4, &slices[..5]) && fingerprints(level, &block)
}

fn multiplies(level: Level, rows: usize, inputs: &[&[u8]]) -> bool {
    // Each row sums to one, as a code's does, so that the shortcut for such rows is checked too.
    let free = |row: usize, column: usize| (0x8E + 59 * row + 23 * column) as u8;
    let first = |row| (1..inputs.len()).fold(1, |sum, column| sum ^ free(row, column));
    let entry = |row, column| if column == 0 { first(row) } else { free(row, column) };
    let mut outputs = vec![0; rows * WIDTH];
    let matrix = Prepared::new(level, rows, inputs.len(), entry);
    matrix.apply(inputs, &mut outputs.chunks_mut(WIDTH).collect::<Vec<_>>(), false);
    outputs.iter().enumerate().all(|(at, &byte)| {
        let terms = inputs.iter().enumerate().map(|(i, input)| gf_mul(entry(at / WIDTH, i), input[at % WIDTH]));
        byte == terms.fold(0, |sum, term| sum ^ term)
    })
}

fn fingerprints(level: Level, block: &[u8]) -> bool {
    let key: Element = *b"tallystick check";
    let mut actual = [0; 16];
    Fingerprinter::on(level, &key, block.len()).fingerprint(block, &mut actual);
    let expected = (0..WIDTH).rev().fold([0; 16], |sum, j| {
        let shifted = mul(&key, &sum);
        std::array::from_fn(|i| shifted[i] ^ block[i * WIDTH + j])
    });
    actual == expected
}
