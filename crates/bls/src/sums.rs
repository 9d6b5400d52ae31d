//! Multiples of many points, and many multiples of one.

use std::hint::black_box;
use std::ptr::null;
use std::sync::LazyLock;

use blst::*;
use rayon::prelude::*;

use crate::curve::{Affine, G1, SCALAR_BITS, to_affine};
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

fn scratch(bytes: usize) -> Vec<limb_t> {
    vec![0; bytes.div_ceil(size_of::<limb_t>())]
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
                let mut space = scratch(blst_p1s_mult_pippenger_scratch_sizeof(count));
                let (points, digits) = (point_list.as_ptr(), digit_list.as_ptr());
                blst_p1s_mult_pippenger(&mut sum.0, points, count, digits, bits, space.as_mut_ptr());
            }
            sum
        })
        .collect();
    let shifted = |point: G1| (0..8 * width).fold(point, |point, _| point + point);
    parts.into_iter().rev().reduce(|high, low| shifted(high) + low).unwrap_or_default()
}

/// Small multiples of fixed points, which make each later sum over them cheaper.
pub struct Multiples(Vec<Vec<Affine>>);

impl Multiples {
    const WINDOW_BITS: usize = 7;
    const PER_POINT: usize = 1 << (Self::WINDOW_BITS - 1);
    /// Points in a part: enough to share each inversion widely.
    const PART: usize = 600;

    pub fn new(points: &[Affine]) -> Self {
        let part = points.len().div_ceil(points.len().div_ceil(Self::PART));
        let tables = points.par_chunks(part).map(|points| {
            let mut table = vec![Affine::default(); points.len() * Self::PER_POINT];
            let list = [points.as_ptr(), null()];
            // SAFETY: the points are contiguous, and the table has the 2^(bits - 1) entries for each that blst fills.
            unsafe {
                blst_p1s_mult_wbits_precompute(table.as_mut_ptr(), Self::WINDOW_BITS, list.as_ptr(), points.len())
            };
            table
        });
        Self(tables.collect())
    }

    /// As `weighted_sum`, for encoded scalars.
    pub fn weighted_sum(&self, factors: &[[u8; SCALAR_BYTES]]) -> G1 {
        let parts = self.0.par_iter().zip_eq(factors.par_chunks(self.0[0].len() / Self::PER_POINT));
        let sums = parts.map(|(table, factors)| {
            assert_eq!(table.len(), factors.len() * Self::PER_POINT);
            let (mut sum, count, list) = (G1::default(), factors.len(), [factors.as_flattened().as_ptr(), null()]);
            // SAFETY: the table was made for `count` points with this window; the factors are contiguous, and the
            // scratch space has the size that blst asks for.
            unsafe {
                let mut space = scratch(blst_p1s_mult_wbits_scratch_sizeof(count));
                let (table, bits) = (table.as_ptr(), Self::WINDOW_BITS);
                blst_p1s_mult_wbits(&mut sum.0, table, bits, count, list.as_ptr(), SCALAR_BITS, space.as_mut_ptr());
            }
            sum
        });
        sums.reduce(G1::default, |a, b| a + b)
    }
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
    fn both_sums_agree_with_plain_multiplication_on_any_number_of_threads() {
        for (count, threads) in [(1, 1), (2, 2), (31, 3), (32, 4), (33, 64), (601, 2), (1201, 3)] {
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
