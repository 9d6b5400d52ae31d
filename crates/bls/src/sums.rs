//! Multiples of many points, and many multiples of one.

use std::hint::black_box;
use std::iter::successors;
use std::ptr::null;
use std::sync::LazyLock;

use blst::*;
use rayon::prelude::*;

use crate::curve::{Affine, G1, to_affine};
use crate::scalar::{SCALAR_BYTES, Scalar};

/// Row i holds 0 to 15 times 16^i times the generator.
static GENERATOR_ROWS: LazyLock<Vec<Affine>> = LazyLock::new(|| {
    let mut points = Vec::new();
    let mut unit = G1::generator();
    for _ in 0..2 * SCALAR_BYTES {
        let mut multiple = G1::default();
        for _ in 0..16 {
            points.push(multiple);
            multiple = multiple + unit;
        }
        unit = multiple;
    }
    to_affine(&points)
});

/// Reads the whole row, so that neither time nor addresses depend on `digit`.
fn select(row: &[Affine], digit: u8) -> Affine {
    let mut chosen = Affine::default();
    for (index, point) in row.iter().enumerate() {
        let mask = black_box(((index as u64 ^ u64::from(digit)).wrapping_sub(1) >> 63).wrapping_neg());
        for limb in 0..chosen.x.l.len() {
            chosen.x.l[limb] |= point.x.l[limb] & mask;
            chosen.y.l[limb] |= point.y.l[limb] & mask;
        }
    }
    chosen
}

/// The generator times a secret, in constant time and with no doublings.
pub fn generator_times(scalar: Scalar) -> G1 {
    let digits = scalar.encode().into_iter().flat_map(|byte| [byte & 15, byte >> 4]);
    GENERATOR_ROWS
        .chunks_exact(16)
        .zip(digits)
        .fold(G1::default(), |sum, (row, digit)| sum.add_affine(&select(row, digit)))
}

/// The sum of `points[i]` times `factors[i]`, which are little-endian. The time depends on the factors.
pub fn weighted_sum<const N: usize>(points: &[Affine], factors: &[[u8; N]]) -> G1 {
    assert_eq!(points.len(), factors.len());
    if points.is_empty() {
        return G1::default();
    }
    // Threads share out the factors' bytes, not the points: Pippenger's method is cheaper per point on more points.
    let width = N.div_ceil(rayon::current_num_threads().min(N / 8));
    let parts: Vec<G1> = (0..N.div_ceil(width))
        .into_par_iter()
        .map(|part| {
            let bytes = part * width..N.min((part + 1) * width);
            let digits: Vec<u8> = factors.iter().flat_map(|factor| &factor[bytes.clone()]).copied().collect();
            let (point_list, digit_list) = ([points.as_ptr(), null()], [digits.as_ptr(), null()]);
            let (mut sum, count, bits) = (G1::default(), points.len(), 8 * bytes.len());
            // SAFETY: a null second pointer says that the items are contiguous; there are `count` points and as many
            // factors of `bits` bits, and the scratch space has the size that blst asks for.
            unsafe {
                let mut space = vec![0; blst_p1s_mult_pippenger_scratch_sizeof(count).div_ceil(size_of::<limb_t>())];
                let (points, digits) = (point_list.as_ptr(), digit_list.as_ptr());
                blst_p1s_mult_pippenger(&mut sum.0, points, count, digits, bits, space.as_mut_ptr());
            }
            sum
        })
        .collect();
    let shifted = |point: G1| (0..8 * width).fold(point, |point, _| point + point);
    parts.into_iter().rev().reduce(|high, low| shifted(high) + low).unwrap_or_default()
}

/// The odd multiples of fixed points up to 127, which make each later sum over them cheaper.
pub struct Multiples(Vec<Affine>);

impl Multiples {
    const PER_POINT: usize = 64;

    pub fn new(points: &[Affine]) -> Self {
        let parts = points.par_chunks(16).flat_map_iter(|points| {
            let points: Vec<G1> = points.iter().map(|point| G1::default().add_affine(point)).collect();
            let doubles = to_affine(&points.iter().map(|&point| point + point).collect::<Vec<_>>());
            let odd = points.iter().zip(&doubles).flat_map(|(&point, double)| {
                successors(Some(point), |multiple| Some(multiple.add_affine(double))).take(Self::PER_POINT)
            });
            to_affine(&odd.collect::<Vec<_>>())
        });
        Self(parts.collect())
    }

    /// As `weighted_sum`. All that a bit position needs is added at once, in affine form with shared inversions.
    pub fn weighted_sum(&self, factors: &[[u8; SCALAR_BYTES]]) -> G1 {
        assert_eq!(self.0.len(), factors.len() * Self::PER_POINT);
        let mut positions = vec![Vec::new(); 8 * SCALAR_BYTES + 1];
        for (row, factor) in self.0.chunks_exact(Self::PER_POINT).zip(factors) {
            odd_digits(factor, |bit, digit| {
                positions[bit].push((&row[usize::from(digit.unsigned_abs()) / 2], digit < 0))
            });
        }
        let sums: Vec<G1> = positions.par_iter().map(|terms| signed_sum(terms)).collect();
        sums.into_iter().rev().fold(G1::default(), |high, low| high + high + low)
    }
}

/// Visits the non-zero digits of the width-8 non-adjacent form: odd, and on average one in nine positions.
fn odd_digits(factor: &[u8; SCALAR_BYTES], mut visit: impl FnMut(usize, i8)) {
    let byte = |index: usize| factor.get(index).copied().unwrap_or(0);
    let (mut bit, mut carry) = (0, 0);
    while bit < 8 * SCALAR_BYTES || carry != 0 {
        let window = (u16::from_le_bytes([byte(bit / 8), byte(bit / 8 + 1)]) >> (bit % 8)) as u8;
        if window & 1 == carry {
            bit += 1;
            continue;
        }
        let digit = (window + carry) as i8;
        visit(bit, digit);
        (bit, carry) = (bit + 8, u8::from(digit < 0));
    }
}

/// The sum of points, of which those marked `true` are negated.
fn signed_sum(terms: &[(&Affine, bool)]) -> G1 {
    let mut points: Vec<Affine> = terms.iter().map(|(point, _)| **point).collect();
    let mut sum = G1::default();
    // SAFETY: the pointers come from references, and a null second pointer says that the points are contiguous.
    unsafe {
        for (point, &(original, negate)) in points.iter_mut().zip(terms) {
            blst_fp_cneg(&mut point.y, &original.y, negate);
        }
        if !points.is_empty() {
            blst_p1s_add(&mut sum.0, [points.as_ptr(), null()].as_ptr(), points.len());
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scalars(count: usize, seed: u8) -> Vec<Scalar> {
        let edges = [Scalar::default(), Scalar::reduce(&[1]), Scalar::reduce(&[0xff; 31])];
        (0..count).map(|i| if i % 7 > 3 { edges[i % 7 - 4] } else { Scalar::derive(b"test", &[seed; 32], i) }).collect()
    }

    #[test]
    fn the_table_of_the_generator_agrees_with_plain_multiplication() {
        for scalar in scalars(20, 0) {
            assert_eq!(generator_times(scalar).affine(), (G1::generator() * scalar).affine());
        }
    }

    #[test]
    fn odd_digits_add_up_to_the_factor() {
        for factor in (0..=255).map(|byte| [byte; 32]).chain(scalars(200, 3).into_iter().map(Scalar::encode)) {
            let (mut added, mut taken) = (Scalar::default(), Scalar::reduce(&factor));
            odd_digits(&factor, |bit, digit| {
                assert!(digit % 2 != 0 && bit <= 256);
                let mut term = [0; 34];
                term[bit / 8..][..2].copy_from_slice(&(u16::from(digit.unsigned_abs()) << (bit % 8)).to_le_bytes());
                let side = if digit < 0 { &mut taken } else { &mut added };
                *side = *side + Scalar::reduce(&term);
            });
            assert_eq!(added.encode(), taken.encode());
        }
    }

    #[test]
    fn both_sums_agree_with_plain_multiplication_on_any_number_of_threads() {
        for (count, threads) in [(1, 1), (2, 2), (31, 3), (32, 4), (33, 64), (300, 2)] {
            let (logs, factors) = (scalars(count, 1), scalars(count + 2, 2).split_off(2));
            let points = to_affine(&logs.iter().map(|&log| generator_times(log)).collect::<Vec<_>>());
            let total = logs.iter().zip(&factors).fold(Scalar::default(), |sum, (&a, &b)| sum + a * b);
            let expected = (G1::generator() * total).affine();
            let factors: Vec<_> = factors.into_iter().map(Scalar::encode).collect();
            rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap().install(|| {
                assert_eq!(weighted_sum(&points, &factors).affine(), expected);
                assert_eq!(Multiples::new(&points).weighted_sum(&factors).affine(), expected);
            });
        }
    }
}
