//! Both fields, straight from their definitions. Slow, short, and independent of the rest of the crate.

pub type Element = [u8; 16];

/// The product of polynomials over GF(2), modulo x^8 + x^4 + x^3 + x^2 + 1.
pub fn byte_product(a: u8, b: u8) -> u8 {
    let wide = (0..8).fold(0, |sum, i| sum ^ (u16::from(b >> i & 1) * (u16::from(a) << i)));
    (0..7).rev().fold(wide, |rest, i| rest ^ ((rest >> (i + 8) & 1) * (0x11D << i))) as u8
}

/// The product of polynomials over GF(2^8), modulo y^16 + y^3 + y + 6.
pub fn product(a: &Element, b: &Element) -> Element {
    let mut wide = [0; 31];
    for i in 0..16 {
        (0..16).for_each(|j| wide[i + j] ^= byte_product(a[i], b[j]));
    }
    for i in (0..15).rev() {
        let top = wide[i + 16];
        wide[i + 3] ^= top;
        wide[i + 1] ^= top;
        wide[i] ^= byte_product(6, top);
    }
    std::array::from_fn(|i| wide[i])
}

pub fn sum(a: Element, b: Element) -> Element {
    std::array::from_fn(|i| a[i] ^ b[i])
}

/// Element j of a block of 16 slices.
pub fn element(block: &[u8], j: usize) -> Element {
    std::array::from_fn(|i| block[i * block.len() / 16 + j])
}

pub fn fingerprint(key: &Element, block: &[u8]) -> Element {
    (0..block.len() / 16).rev().fold([0; 16], |rest, j| sum(element(block, j), product(key, &rest)))
}

/// Σ coefficient·input, byte by byte.
pub fn weighted_sum(coefficients: &[u8], inputs: &[&[u8]], length: usize) -> Vec<u8> {
    let byte = |at: usize| coefficients.iter().zip(inputs).fold(0, |sum, (&c, input)| sum ^ byte_product(c, input[at]));
    (0..length).map(byte).collect()
}
