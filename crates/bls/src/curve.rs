//! The three groups. Every `decode` accepts only the canonical encoding of a subgroup element other than the identity.

use std::ops::{Add, Mul, Neg};

use blst::*;

use crate::scalar::Scalar;

pub const G1_BYTES: usize = 48;
pub const G2_BYTES: usize = 96;
pub const GT_BYTES: usize = 576;
const SCALAR_BITS: usize = 255;

/// The default is the identity.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct G1(pub(crate) blst_p1);

/// A point of G1 in the form that sums take.
pub type Affine = blst_p1_affine;

/// Any point of the curve, in G1 or not.
pub fn decompress(bytes: &[u8; G1_BYTES]) -> Option<Affine> {
    let mut point = Affine::default();
    // SAFETY: blst reads the 48 bytes of the array.
    (unsafe { blst_p1_uncompress(&mut point, bytes.as_ptr()) } == BLST_ERROR::BLST_SUCCESS).then_some(point)
}

pub fn decode_affine(bytes: &[u8; G1_BYTES]) -> Option<Affine> {
    // SAFETY: the pointers come from a reference.
    decompress(bytes).filter(|point| unsafe { !blst_p1_affine_is_inf(point) && blst_p1_affine_in_g1(point) })
}

/// Converts with one shared inversion.
pub fn to_affine(points: &[G1]) -> Vec<Affine> {
    let mut out = vec![Affine::default(); points.len()];
    let list = [points.as_ptr().cast::<blst_p1>(), std::ptr::null()];
    // SAFETY: `G1` is a transparent `blst_p1`; a null second pointer says that the points are contiguous, and `out` has
    // room for them all.
    unsafe { blst_p1s_to_affine(out.as_mut_ptr(), list.as_ptr(), points.len()) };
    out
}

pub fn compress(point: &Affine) -> [u8; G1_BYTES] {
    let mut bytes = [0; G1_BYTES];
    // SAFETY: blst writes the 48 bytes of the array.
    unsafe { blst_p1_affine_compress(bytes.as_mut_ptr(), point) };
    bytes
}

impl G1 {
    pub fn generator() -> Self {
        // SAFETY: blst returns a pointer to a constant.
        Self(unsafe { *blst_p1_generator() })
    }

    /// RFC 9380's `BLS12381G1_XMD:SHA-256_SSWU_RO_`.
    pub fn hash(domain: &[u8], message: &[u8]) -> Self {
        let mut out = blst_p1::default();
        // SAFETY: each pointer goes with the length of its own slice, and the null one with zero.
        unsafe {
            let none = std::ptr::null();
            blst_hash_to_g1(&mut out, message.as_ptr(), message.len(), domain.as_ptr(), domain.len(), none, 0);
        }
        Self(out)
    }

    pub fn decode(bytes: &[u8; G1_BYTES]) -> Option<Self> {
        decode_affine(bytes).map(|point| Self::default().add_affine(&point))
    }

    pub fn affine(self) -> Affine {
        let mut out = Affine::default();
        // SAFETY: both pointers come from references.
        unsafe { blst_p1_to_affine(&mut out, &self.0) };
        out
    }

    /// In constant time, also for equal points and the identity.
    pub fn add_affine(self, other: &Affine) -> Self {
        let mut out = blst_p1::default();
        // SAFETY: all pointers come from references.
        unsafe { blst_p1_add_or_double_affine(&mut out, &self.0, other) };
        Self(out)
    }
}

impl Add for G1 {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let mut out = blst_p1::default();
        // SAFETY: all pointers come from references.
        unsafe { blst_p1_add_or_double(&mut out, &self.0, &other.0) };
        Self(out)
    }
}

impl Neg for G1 {
    type Output = Self;

    fn neg(mut self) -> Self {
        // SAFETY: the pointer comes from a reference.
        unsafe { blst_p1_cneg(&mut self.0, true) };
        self
    }
}

/// In constant time.
impl Mul<Scalar> for G1 {
    type Output = Self;

    fn mul(self, scalar: Scalar) -> Self {
        let mut out = blst_p1::default();
        // SAFETY: the encoding holds more than 255 bits.
        unsafe { blst_p1_mult(&mut out, &self.0, scalar.encode().as_ptr(), SCALAR_BITS) };
        Self(out)
    }
}

#[derive(Clone, Copy)]
pub struct G2(blst_p2_affine);

impl G2 {
    pub fn generator() -> Self {
        // SAFETY: blst returns a pointer to a constant.
        Self(unsafe { *blst_p2_affine_generator() })
    }

    /// The generator times a secret, in constant time.
    pub fn from_secret(secret: Scalar) -> Self {
        let mut out = blst_p2_affine::default();
        // SAFETY: blst skips the serialized output when it is null; the other pointers come from references.
        unsafe { blst_sk_to_pk2_in_g2(std::ptr::null_mut(), &mut out, &blst_scalar { b: secret.encode() }) };
        Self(out)
    }

    pub fn decode(bytes: &[u8; G2_BYTES]) -> Option<Self> {
        let mut point = blst_p2_affine::default();
        // SAFETY: blst reads the 96 bytes of the array; the other pointers come from references.
        let valid = unsafe {
            blst_p2_uncompress(&mut point, bytes.as_ptr()) == BLST_ERROR::BLST_SUCCESS
                && !blst_p2_affine_is_inf(&point)
                && blst_p2_affine_in_g2(&point)
        };
        valid.then_some(Self(point))
    }

    pub fn encode(&self) -> [u8; G2_BYTES] {
        let mut bytes = [0; G2_BYTES];
        // SAFETY: blst writes the 96 bytes of the array.
        unsafe { blst_p2_affine_compress(bytes.as_mut_ptr(), &self.0) };
        bytes
    }
}

/// A product of pairings before the final exponentiation. The default is one.
#[derive(Clone, Copy, Default)]
pub struct Miller(blst_fp12);

impl Miller {
    pub fn new(p: G1, q: &G2) -> Self {
        // SAFETY: the pointer comes from a reference.
        if unsafe { blst_p1_is_inf(&p.0) } { Self::default() } else { Self(blst_fp12::miller_loop(&q.0, &p.affine())) }
    }

    pub fn times(self, other: Self) -> Self {
        Self(self.0 * other.0)
    }

    pub fn finish(self) -> Gt {
        Gt(self.0.final_exp())
    }
}

/// An element of the pairing's target group. The default is one.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Gt(blst_fp12);

impl Gt {
    /// The twelve coordinates in the order of the tower, each big-endian.
    pub fn encode(&self) -> [u8; GT_BYTES] {
        let mut bytes = [0; GT_BYTES];
        let coordinates = self.0.fp6.iter().flat_map(|six| &six.fp2).flat_map(|two| &two.fp);
        for (out, coordinate) in bytes.as_chunks_mut::<48>().0.iter_mut().zip(coordinates) {
            // SAFETY: blst writes the 48 bytes of the array.
            unsafe { blst_bendian_from_fp(out.as_mut_ptr(), coordinate) };
        }
        bytes
    }

    pub fn decode(bytes: &[u8; GT_BYTES]) -> Option<Self> {
        let mut value = Self::default();
        let coordinates = value.0.fp6.iter_mut().flat_map(|six| &mut six.fp2).flat_map(|two| &mut two.fp);
        for (coordinate, input) in coordinates.zip(bytes.as_chunks::<48>().0) {
            // SAFETY: blst reads the 48 bytes of the array.
            unsafe { blst_fp_from_bendian(coordinate, input.as_ptr()) };
        }
        let zero = bytes.iter().all(|&byte| byte == 0);
        (!zero && value.encode() == *bytes && value != Self::default() && value.0.in_group()).then_some(value)
    }

    pub fn times(self, other: Self) -> Self {
        Self(self.0 * other.0)
    }

    pub fn inverse(mut self) -> Self {
        // SAFETY: the pointer comes from a reference. In this group the conjugate is the inverse.
        unsafe { blst_fp12_conjugate(&mut self.0) };
        self
    }

    /// The time depends on the exponent.
    pub fn power(self, exponent: u128) -> Self {
        (0..u128::BITS - exponent.leading_zeros()).rev().fold(Self::default(), |so_far, bit| {
            let mut square = Self::default();
            // SAFETY: both pointers come from references.
            unsafe { blst_fp12_cyclotomic_sqr(&mut square.0, &so_far.0) };
            if exponent >> bit & 1 == 1 { square.times(self) } else { square }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_members_of_the_target_group_decode() {
        let miller = Miller::new(G1::generator(), &G2::generator());
        assert!(Gt::decode(&miller.finish().encode()) == Some(miller.finish()));
        for outsider in [Gt(miller.0).encode(), Gt::default().encode(), [0; GT_BYTES], [0xff; GT_BYTES]] {
            assert!(Gt::decode(&outsider).is_none());
        }
    }
}
