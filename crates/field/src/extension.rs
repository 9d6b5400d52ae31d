//! E = F[y] / (y^16 + y^3 + y + 6), which is GF(2^128).

use crate::kernel::aggregate::{horner, suits};
use crate::kernel::product::Prepared;
use crate::{Level, gf_mul};

/// Byte i is the coefficient of y^i.
pub type Element = [u8; 16];

const ONE: Element = 1u128.to_le_bytes();
/// The powers that `powers` works out one by one, before it multiplies them all at once.
const BABY_STEPS: usize = 16;
/// The terms that one pass adds up, so that they and their constants stay in the first cache.
const TERMS_PER_PASS: usize = 32;
/// The blocks whose weights `aggregate` holds at a time, which bounds its memory.
const BATCH_BLOCKS: usize = 4096;
/// The columns of wide blocks that `combine` takes at a time, which bounds its memory.
const STRIP_BYTES: usize = 4 << 10;

fn shift(z: u128) -> u128 {
    let top = (z >> 120) as u8;
    z << 8 ^ u128::from(u32::from_le_bytes([gf_mul(6, top), top, 0, top]))
}

pub(crate) fn times_y(z: &Element) -> Element {
    shift(u128::from_le_bytes(*z)).to_le_bytes()
}

/// Doubles each of 16 bytes in GF(2^8).
fn double(z: u128) -> u128 {
    let half = |z: u64| (z & 0x7F7F_7F7F_7F7F_7F7F) << 1 ^ ((z >> 7 & 0x0101_0101_0101_0101) * 0x1D);
    u128::from(half((z >> 64) as u64)) << 64 | u128::from(half(z as u64))
}

/// An element times every low nibble and every high nibble.
struct Multiples([[u128; 16]; 2]);

impl Multiples {
    fn of(a: &Element) -> Self {
        let mut tables = [[0; 16]; 2];
        let mut multiple = u128::from_le_bytes(*a);
        for table in &mut tables {
            for bit in [1, 2, 4, 8] {
                (0..bit).for_each(|below| table[bit + below] = table[below] ^ multiple);
                multiple = double(multiple);
            }
        }
        Self(tables)
    }

    fn times(&self, b: &Element) -> Element {
        let term = |byte: u8| self.0[0][usize::from(byte & 15)] ^ self.0[1][usize::from(byte >> 4)];
        b.iter().rev().fold(0, |sum, &byte| shift(sum) ^ term(byte)).to_le_bytes()
    }
}

pub fn mul(a: &Element, b: &Element) -> Element {
    Multiples::of(a).times(b)
}

/// α^exponent.
pub fn pow(alpha: &Element, exponent: u64) -> Element {
    let Some(top) = exponent.checked_ilog2() else { return ONE };
    (0..top).rev().fold(*alpha, |power, bit| {
        let square = mul(&power, &power);
        if exponent >> bit & 1 == 1 { mul(&square, alpha) } else { square }
    })
}

fn progression(first: Element, ratio: &Element, count: usize) -> Vec<Element> {
    let ratio = Multiples::of(ratio);
    let mut terms = Vec::with_capacity(count);
    terms.extend(std::iter::successors(Some(first), |term| Some(ratio.times(term))).take(count));
    terms
}

/// α^1 … α^count.
pub fn powers(alpha: &Element, count: usize) -> Vec<Element> {
    powers_on(Level::current(), alpha, count)
}

pub(crate) fn powers_on(level: Level, alpha: &Element, count: usize) -> Vec<Element> {
    if count <= 2 * BABY_STEPS {
        return progression(*alpha, alpha, count);
    }
    // giant·babies = Σ (byte i of giant)·(y^i·babies), so the giant steps are the rows of a matrix.
    let mut shifted = [[ONE; BABY_STEPS]; 16];
    shifted[0].copy_from_slice(&progression(*alpha, alpha, BABY_STEPS));
    (1..16).for_each(|i| shifted[i] = shifted[i - 1].map(|baby| times_y(&baby)));
    let giants = progression(ONE, &shifted[0][BABY_STEPS - 1], count.div_ceil(BABY_STEPS));
    let mut all = vec![[0; 16]; giants.len() * BABY_STEPS];
    let mut rows: Vec<&mut [u8]> = all.as_flattened_mut().chunks_mut(16 * BABY_STEPS).collect();
    let inputs = shifted.each_ref().map(|babies| babies.as_flattened());
    Prepared::new(level, giants.len(), 16, |row, i| giants[row][i]).apply(&inputs, &mut rows, false);
    all.truncate(count);
    all
}

/// T_0 … T_15, end to end, where T_d = Σ (byte d of weight)·term. Then Σ weight·term = Σ y^d·T_d in either layout.
fn partial_sums(level: Level, weights: &[Element], terms: &[&[u8]], length: usize) -> Vec<u8> {
    assert_eq!(weights.len(), terms.len(), "each term needs one weight");
    let mut sums = vec![0; 16 * length];
    let mut outputs: Vec<&mut [u8]> = sums.chunks_mut(length).collect();
    for (weights, terms) in weights.chunks(TERMS_PER_PASS).zip(terms.chunks(TERMS_PER_PASS)) {
        Prepared::from_columns(level, weights).apply(terms, &mut outputs, true);
    }
    sums
}

fn add_to(sum: &mut [u8], term: &[u8]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum ^= term);
}

/// Adds Σ weight·block to `out`. A block is 16 slices, and slice i holds byte i of each of its elements.
pub fn combine(weights: &[Element], blocks: &[&[u8]], out: &mut [u8]) {
    combine_on(Level::current(), weights, blocks, out);
}

pub(crate) fn combine_on(level: Level, weights: &[Element], blocks: &[&[u8]], out: &mut [u8]) {
    assert!(out.len().is_multiple_of(16) && blocks.iter().all(|block| block.len() == out.len()), "wrong block length");
    let width = out.len() / 16;
    for start in (0..width).step_by(STRIP_BYTES) {
        let strip = STRIP_BYTES.min(width - start);
        // The 31 slices of the product of polynomials in y, before reduction.
        let mut wide = vec![0; 31 * strip];
        // Narrow blocks are one strip, whose slices lie end to end and go through the matrix together.
        let slices = if strip == width { 16 } else { 1 };
        for i in (0..16).step_by(slices) {
            let terms: Vec<&[u8]> = blocks.iter().map(|block| &block[i * width + start..][..slices * strip]).collect();
            for (d, sum) in partial_sums(level, weights, &terms, slices * strip).chunks(slices * strip).enumerate() {
                add_to(&mut wide[(i + d) * strip..], sum);
            }
        }
        let sixfold = Prepared::new(level, 1, 1, |_, _| 6);
        for i in (0..15).rev() {
            let (low, high) = wide[i * strip..].split_at_mut(16 * strip);
            let top = &high[..strip];
            add_to(&mut low[3 * strip..], top);
            add_to(&mut low[strip..], top);
            sixfold.apply(&[top], &mut [&mut low[..strip]], true);
        }
        out.chunks_mut(width).zip(wide.chunks(strip)).for_each(|(slice, sum)| add_to(&mut slice[start..], sum));
    }
}

/// Writes Σ α^q·(block q) to `out`, for q = 1, 2, … The blocks lie end to end, and each is as long as `out`.
pub fn aggregate(alpha: &Element, blocks: &[u8], out: &mut [u8]) {
    aggregate_on(Level::current(), alpha, blocks, out);
}

pub(crate) fn aggregate_on(level: Level, alpha: &Element, blocks: &[u8], out: &mut [u8]) {
    assert!(!out.is_empty() && blocks.len().is_multiple_of(out.len()), "wrong number of bytes");
    out.fill(0);
    if suits(level, out.len()) {
        return horner(level, alpha, blocks, out);
    }
    let mut weights = powers_on(level, alpha, BATCH_BLOCKS.min(blocks.len() / out.len()));
    let leap = pow(alpha, BATCH_BLOCKS as u64);
    for (index, batch) in blocks.chunks(out.len().saturating_mul(BATCH_BLOCKS)).enumerate() {
        if index > 0 {
            weights.iter_mut().for_each(|weight| *weight = mul(weight, &leap));
        }
        let batch: Vec<&[u8]> = batch.chunks(out.len()).collect();
        combine_on(level, &weights[..batch.len()], &batch, out);
    }
}

/// Adds Σ weight·row to `out`. A row is a run of consecutive elements.
pub fn combine_elements(weights: &[Element], rows: &[&[u8]], out: &mut [u8]) {
    combine_elements_on(Level::current(), weights, rows, out);
}

pub(crate) fn combine_elements_on(level: Level, weights: &[Element], rows: &[&[u8]], out: &mut [u8]) {
    let (elements, []) = out.as_chunks_mut::<16>() else { panic!("an element is 16 bytes") };
    let count = elements.len();
    if count == 0 {
        return;
    }
    let sums = partial_sums(level, weights, rows, 16 * count);
    let sums = sums.as_chunks().0;
    for (j, element) in elements.iter_mut().enumerate() {
        let total = (0..16).rev().fold(0, |total, d| shift(total) ^ u128::from_le_bytes(sums[d * count + j]));
        add_to(element, &total.to_le_bytes());
    }
}
