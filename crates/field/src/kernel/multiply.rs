//! The two ways in which vectors multiply by a constant. Both rest on the product being linear in the byte's bits.

use std::marker::PhantomData;

use super::{Multiplier, Shuffle};
use crate::gf_mul;

/// c·x = c·(low nibble) + c·(high nibble), by two table lookups. See Plank, Greenan and Miller, "Screaming Fast
/// Galois Field Arithmetic Using Intel SIMD Instructions".
pub struct ByNibbles<V>(PhantomData<V>);

static NIBBLE_TABLES: [[u64; 4]; 256] = {
    let mut tables = [[0; 4]; 256];
    let mut index = 0;
    while index < 256 * 32 {
        let (c, entry) = (index / 32, index % 32);
        let x = if entry < 16 { entry } else { (entry - 16) << 4 };
        let mut bytes = [0; 8];
        bytes[entry % 8] = gf_mul(c as u8, x as u8);
        tables[c][entry / 8] |= u64::from_ne_bytes(bytes);
        index += 1;
    }
    tables
};

impl<V: Shuffle> Multiplier for ByNibbles<V> {
    type Vector = V;
    type Operand = [V; 2];
    type Factor = [V; 2];
    const WORDS: usize = 4;

    fn constants() -> &'static [u64] {
        NIBBLE_TABLES.as_flattened()
    }

    #[inline(always)]
    unsafe fn factor(constant: *const u64) -> [V; 2] {
        // SAFETY: a constant is two tables of 16 bytes, and the caller vouches for the CPU.
        unsafe { [V::table(constant.cast()), V::table(constant.add(2).cast())] }
    }

    #[inline(always)]
    unsafe fn operand(vector: V) -> [V; 2] {
        // SAFETY: the caller vouches for the CPU.
        unsafe { vector.nibbles() }
    }

    #[inline(always)]
    unsafe fn mul_add(sum: V, tables: [V; 2], nibbles: [V; 2]) -> V {
        // SAFETY: the caller vouches for the CPU.
        unsafe { sum.xor(tables[0].look_up(nibbles[0])).xor(tables[1].look_up(nibbles[1])).settle() }
    }
}

#[cfg(any(test, target_arch = "x86_64"))]
pub use gfni::ByBitMatrix;

#[cfg(any(test, target_arch = "x86_64"))]
mod gfni {
    use super::{Multiplier, PhantomData, gf_mul};
    use crate::kernel::Affine;

    /// c·x as a matrix of bits times x. GFNI's own multiply instruction is tied to another polynomial.
    pub struct ByBitMatrix<V>(PhantomData<V>);

    /// Byte 7 − i of a matrix selects the bits of x that add up to bit i of the product.
    static BIT_MATRICES: [u64; 256] = {
        let mut matrices = [0; 256];
        let mut index = 0;
        while index < 256 * 64 {
            let (c, i, j) = (index / 64, index / 8 % 8, index % 8);
            matrices[c] |= ((gf_mul(c as u8, 1 << j) >> i & 1) as u64) << (8 * (7 - i) + j);
            index += 1;
        }
        matrices
    };

    impl<V: Affine> Multiplier for ByBitMatrix<V> {
        type Vector = V;
        type Operand = V;
        type Factor = V;
        const WORDS: usize = 1;

        fn constants() -> &'static [u64] {
            &BIT_MATRICES
        }

        #[inline(always)]
        unsafe fn factor(constant: *const u64) -> V {
            // SAFETY: a constant is one word, and the caller vouches for the CPU.
            unsafe { V::matrix(*constant) }
        }

        #[inline(always)]
        unsafe fn operand(vector: V) -> V {
            vector
        }

        #[inline(always)]
        unsafe fn mul_add(sum: V, matrix: V, operand: V) -> V {
            // SAFETY: the caller vouches for the CPU.
            unsafe { sum.xor(operand.transform(matrix)) }
        }
    }
}
