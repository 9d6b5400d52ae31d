//! E = F[y] / (y^16 + y^3 + y + 6), which is GF(2^128).

use crate::gf_mul;

/// Byte i is the coefficient of y^i.
pub type Element = [u8; 16];

pub(crate) const ONE: Element = 1u128.to_le_bytes();

pub fn mul(a: &Element, b: &Element) -> Element {
    let mut wide = [0; 31];
    for (i, &a) in a.iter().enumerate() {
        wide[i..].iter_mut().zip(b).for_each(|(sum, &b)| *sum ^= gf_mul(a, b));
    }
    for i in (0..15).rev() {
        let top = wide[i + 16];
        wide[i + 3] ^= top;
        wide[i + 1] ^= top;
        wide[i] ^= gf_mul(6, top);
    }
    std::array::from_fn(|i| wide[i])
}

/// α^exponent.
pub fn pow(alpha: &Element, exponent: u64) -> Element {
    (0..u64::BITS - exponent.leading_zeros()).rev().fold(ONE, |power, bit| {
        let square = mul(&power, &power);
        if exponent >> bit & 1 == 1 { mul(&square, alpha) } else { square }
    })
}

/// α^1 … α^count.
pub fn powers(alpha: &Element, count: usize) -> Vec<Element> {
    std::iter::successors(Some(*alpha), |power| Some(mul(alpha, power))).take(count).collect()
}

/// Adds Σ weight·block to `out`. A block is 16 slices, and slice i holds byte i of each of its elements.
pub fn combine(weights: &[Element], blocks: &[&[u8]], out: &mut [u8]) {
    let width = out.len() / 16;
    for (weight, block) in weights.iter().zip(blocks) {
        for j in 0..width {
            let product = mul(weight, &std::array::from_fn(|i| block[i * width + j]));
            (0..16).for_each(|i| out[i * width + j] ^= product[i]);
        }
    }
}

/// Adds Σ weight·row to `out`. A row is a run of consecutive elements.
pub fn combine_elements(weights: &[Element], rows: &[&[u8]], out: &mut [u8]) {
    for (weight, row) in weights.iter().zip(rows) {
        for (sum, element) in out.chunks_exact_mut(16).zip(row.as_chunks().0) {
            sum.iter_mut().zip(mul(weight, element)).for_each(|(sum, term)| *sum ^= term);
        }
    }
}
