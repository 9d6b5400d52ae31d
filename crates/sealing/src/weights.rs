//! The weight α^q of each position q in a sample.

use tallystick_field::{Element, mul, powers};

/// α^q for each of `positions`, which count from 1 and may come in any order.
pub fn weights(alpha: &Element, positions: &[u32]) -> Vec<Element> {
    let last = positions.iter().copied().max().unwrap_or(0);
    let bits = (u32::BITS - last.leading_zeros()) as usize;
    if last as usize <= bits * (positions.len() + 2) {
        let table = powers(alpha, last as usize);
        return positions.iter().map(|&position| table[position as usize - 1]).collect();
    }
    let squares: Vec<Element> = std::iter::successors(Some(*alpha), |x| Some(mul(x, x))).take(bits).collect();
    let power = |position: u32| {
        let factors = (0..bits).filter(|bit| position >> bit & 1 == 1).map(|bit| squares[bit]);
        factors.reduce(|a, b| mul(&a, &b)).expect("positions count from 1")
    };
    positions.iter().map(|&position| power(position)).collect()
}
