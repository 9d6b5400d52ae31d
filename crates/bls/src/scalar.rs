//! Integers modulo the group order, and sums of products that are reduced once. Nothing here branches on a value.

use std::ops::{Add, Mul};

use blst::*;

pub const SCALAR_BYTES: usize = 32;
pub const SECTOR_BYTES: usize = 31;
pub const WEIGHT_BYTES: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Scalar(blst_fr);

impl Scalar {
    fn from_blst(scalar: &blst_scalar) -> Self {
        let mut out = blst_fr::default();
        // SAFETY: both pointers come from references to the types that blst expects.
        unsafe { blst_fr_from_scalar(&mut out, scalar) };
        Self(out)
    }

    /// A little-endian integer of any length, reduced.
    pub fn reduce(bytes: &[u8]) -> Self {
        let mut scalar = blst_scalar::default();
        // SAFETY: blst reads exactly the slice.
        unsafe { blst_scalar_from_le_bytes(&mut scalar, bytes.as_ptr(), bytes.len()) };
        Self::from_blst(&scalar)
    }

    /// Refuses an integer that is not below the group order.
    pub fn decode(bytes: &[u8; SCALAR_BYTES]) -> Option<Self> {
        let scalar = blst_scalar { b: *bytes };
        // SAFETY: the pointer comes from a reference.
        unsafe { blst_scalar_fr_check(&scalar) }.then(|| Self::from_blst(&scalar))
    }

    /// RFC 9380's `hash_to_field`, for one element.
    pub fn hash(domain: &[u8], message: &[u8]) -> Self {
        let mut wide = [0; 48];
        // SAFETY: each pointer goes with the length of its own slice.
        unsafe {
            let (out, text) = (wide.as_mut_ptr(), message.as_ptr());
            blst_expand_message_xmd(out, wide.len(), text, message.len(), domain.as_ptr(), domain.len());
        }
        wide.reverse();
        Self::reduce(&wide)
    }

    /// Scalar number `index` of a seed.
    pub fn derive(domain: &[u8], seed: &crate::Seed, index: usize) -> Self {
        Self::hash(domain, &[&seed[..], &(index as u32).to_le_bytes()].concat())
    }

    /// Little-endian.
    pub fn encode(self) -> [u8; SCALAR_BYTES] {
        let mut scalar = blst_scalar::default();
        // SAFETY: both pointers come from references.
        unsafe { blst_scalar_from_fr(&mut scalar, &self.0) };
        scalar.b
    }
}

impl Add for Scalar {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let mut out = blst_fr::default();
        // SAFETY: all pointers come from references.
        unsafe { blst_fr_add(&mut out, &self.0, &other.0) };
        Self(out)
    }
}

impl Mul for Scalar {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        let mut out = blst_fr::default();
        // SAFETY: all pointers come from references.
        unsafe { blst_fr_mul(&mut out, &self.0, &other.0) };
        Self(out)
    }
}

/// The first `8 * N` bytes as little-endian limbs.
#[inline(always)]
pub fn limbs<const N: usize>(bytes: &[u8]) -> [u64; N] {
    let (words, _) = bytes.as_chunks::<8>();
    std::array::from_fn(|i| u64::from_le_bytes(words[i]))
}

/// Sector `index` of a block, which is zero past the block's end.
#[inline(always)]
pub fn sector(block: &[u8], index: usize) -> [u64; 4] {
    let rest = block.get(index * SECTOR_BYTES..).unwrap_or_default();
    let [a, b, c, d] = match rest.first_chunk::<32>() {
        Some(bytes) => limbs(bytes),
        None => {
            let mut padded = [0; 32];
            padded[..rest.len()].copy_from_slice(rest);
            limbs(&padded)
        }
    };
    [a, b, c, d & (u64::MAX >> 8)]
}

/// A sum of products. Place `k` gathers the limb products of weight 2^(64k), and counts its own overflows.
#[derive(Clone, Copy, Default)]
pub struct WideSum {
    places: [u128; 7],
    overflows: [u64; 7],
}

impl WideSum {
    #[inline(always)]
    pub fn add_product<const N: usize>(&mut self, factor: &[u64; N], sector: &[u64; 4]) {
        for (i, &a) in factor.iter().enumerate() {
            for (j, &b) in sector.iter().enumerate() {
                let (sum, overflow) = self.places[i + j].overflowing_add(u128::from(a) * u128::from(b));
                self.places[i + j] = sum;
                self.overflows[i + j] += u64::from(overflow);
            }
        }
    }

    pub fn reduce(&self) -> Scalar {
        let mut parts = [0u128; 10];
        for (k, (&place, &overflows)) in self.places.iter().zip(&self.overflows).enumerate() {
            parts[k] += u128::from(place as u64);
            parts[k + 1] += place >> 64;
            parts[k + 2] += u128::from(overflows);
        }
        let mut bytes = [0; 80];
        let mut carry = 0;
        for (word, part) in bytes.chunks_exact_mut(8).zip(parts) {
            carry += part;
            word.copy_from_slice(&(carry as u64).to_le_bytes());
            carry >>= 64;
        }
        Scalar::reduce(&bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_sum_equals_the_sum_of_reduced_products_even_when_every_place_overflows() {
        let hashed: Vec<u8> = (0..100).flat_map(|i| Scalar::derive(b"test", &[1; 32], i).encode()).collect();
        for block in [vec![0xff; 31 * 5000], vec![0xff; 32], vec![7], hashed] {
            let (mut wide, mut plain) = (WideSum::default(), Scalar::default());
            for (index, bytes) in block.chunks(SECTOR_BYTES).enumerate() {
                wide.add_product(&[u64::MAX; 4], &sector(&block, index));
                plain = plain + Scalar::reduce(&[0xff; 32]) * Scalar::reduce(bytes);
            }
            assert_eq!(wide.reduce().encode(), plain.encode());
        }
    }

    #[test]
    fn sectors_past_the_end_are_zero() {
        assert_eq!(sector(&[0xff; 31], 1), [0; 4]);
        assert_eq!(sector(&[0xff; 31], 9), [0; 4]);
    }
}
