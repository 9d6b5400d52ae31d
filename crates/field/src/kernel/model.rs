//! x86's byte instructions in software, at any width, after the pseudocode in Intel's manual. With it the tests run
//! the tables and the algorithms of the GFNI and AVX-512 levels on any machine.

use std::array::from_fn;

use super::multiply::{ByBitMatrix, ByNibbles};
use super::{Affine, Shuffle, Task, Vector, intrinsics};

pub fn run(task: impl Task) {
    // SAFETY: the model needs no special instructions.
    unsafe { task.run::<ByNibbles<[u8; 64]>>() }
}

pub fn run_gfni(task: impl Task) {
    // SAFETY: the model needs no special instructions.
    unsafe { task.run::<ByBitMatrix<[u8; 64]>>() }
}

#[inline(never)]
fn broadcast<const N: usize>(lane: [u8; 16]) -> [u8; N] {
    from_fn(|i| lane[i % 16])
}

impl<const N: usize> Vector for [u8; N] {
    const BYTES: usize = N;
    const UNROLLED: bool = false;

    intrinsics! {
        fn load(from: *const u8) -> Self = *from.cast();
        fn store(self, to: *mut u8) = *to.cast() = self;
    }

    unsafe fn zero() -> Self {
        [0; N]
    }

    #[inline(never)]
    unsafe fn xor(self, other: Self) -> Self {
        from_fn(|i| self[i] ^ other[i])
    }

    #[inline(never)]
    unsafe fn unzip(self, next: Self) -> [Self; 2] {
        [0, 1].map(|odd| from_fn(|i| [self, next].as_flattened()[2 * i + odd]))
    }
}

impl<const N: usize> Shuffle for [u8; N] {
    intrinsics! {
        fn table(from: *const u8) -> Self = broadcast(from.cast::<[u8; 16]>().read());
    }

    #[inline(never)]
    unsafe fn nibbles(self) -> [Self; 2] {
        [self.map(|byte| byte & 15), self.map(|byte| byte >> 4)]
    }

    /// PSHUFB, which stays within each 16-byte lane.
    #[inline(never)]
    unsafe fn look_up(self, indices: Self) -> Self {
        from_fn(|i| if indices[i] >= 128 { 0 } else { self[i / 16 * 16 + usize::from(indices[i] & 15)] })
    }
}

impl<const N: usize> Affine for [u8; N] {
    #[inline(never)]
    unsafe fn matrix(bits: u64) -> Self {
        from_fn(|i| bits.to_le_bytes()[i % 8])
    }

    /// GF2P8AFFINEQB with a constant term of zero.
    #[inline(never)]
    unsafe fn transform(self, matrix: Self) -> Self {
        let parity = |byte: u8| (byte.count_ones() % 2) as u8;
        from_fn(|i| (0..8).fold(0, |byte, bit| byte | parity(matrix[i / 8 * 8 + 7 - bit] & self[i]) << bit))
    }
}

#[test]
fn the_affine_model_gives_the_aes_s_box() {
    // The S-box is this matrix times the inverse in AES's field, plus 0x63. FIPS 197: S(0x53) = 0xED, 1/0x53 = 0xCA.
    // SAFETY: the model needs no special instructions.
    let bytes = unsafe { [0xCA; 8].transform(Affine::matrix(0xF1E3_C78F_1F3E_7CF8)) };
    assert_eq!(bytes, [0xED ^ 0x63; 8]);
}

#[test]
fn the_bit_matrices_are_those_that_klauspost_gives_to_real_gfni() {
    // This sum was taken over the table of klauspost/reedsolomon v1.14.2.
    let matrices = <ByBitMatrix<[u8; 64]> as super::Multiplier>::constants();
    assert_eq!(matrices.iter().fold(0u64, |sum, &bits| sum.rotate_left(1).wrapping_add(bits)), 0x979E_4598_3FB9_0AFB);
}
