//! 32-byte vectors on x86-64, with and without GFNI.

use std::arch::x86_64::*;

use super::multiply::{ByBitMatrix, ByNibbles};
use super::{Affine, Shuffle, Task, Vector, intrinsics};

#[target_feature(enable = "avx2")]
pub fn run(task: impl Task) {
    // SAFETY: this function runs only where the instructions exist.
    unsafe { task.run::<ByNibbles<__m256i>>() }
}

#[target_feature(enable = "avx2,gfni")]
pub fn run_gfni(task: impl Task) {
    // SAFETY: this function runs only where the instructions exist.
    unsafe { task.run::<ByBitMatrix<__m256i>>() }
}

super::settle!("avx", __m256i, ymm_reg);

impl Vector for __m256i {
    const BYTES: usize = 32;

    intrinsics! {
        fn zero() -> Self = _mm256_setzero_si256();
        fn load(from: *const u8) -> Self = _mm256_loadu_si256(from.cast());
        fn store(self, to: *mut u8) = _mm256_storeu_si256(to.cast(), self);
        fn stream(self, to: *mut u8) = _mm256_stream_si256(to.cast(), self);
        fn xor(self, other: Self) -> Self = _mm256_xor_si256(self, other);
        fn unzip(self, next: Self) -> [Self; 2] = {
            let mask = _mm256_set1_epi16(255);
            let evens = _mm256_packus_epi16(_mm256_and_si256(self, mask), _mm256_and_si256(next, mask));
            let odds = _mm256_packus_epi16(_mm256_srli_epi16::<8>(self), _mm256_srli_epi16::<8>(next));
            // Packing works within 16-byte lanes, so the words of the two vectors alternate.
            [_mm256_permute4x64_epi64::<0b11_01_10_00>(evens), _mm256_permute4x64_epi64::<0b11_01_10_00>(odds)]
        };
        fn settle(self) -> Self = settle(self);
    }
}

impl Shuffle for __m256i {
    intrinsics! {
        fn nibbles(self) -> [Self; 2] = {
            let mask = _mm256_set1_epi8(15);
            [_mm256_and_si256(self, mask), _mm256_and_si256(_mm256_srli_epi16::<4>(self), mask)]
        };
        fn table(from: *const u8) -> Self = _mm256_broadcastsi128_si256(_mm_loadu_si128(from.cast()));
        fn look_up(self, indices: Self) -> Self = _mm256_shuffle_epi8(self, indices);
    }
}

impl Affine for __m256i {
    intrinsics! {
        fn matrix(bits: u64) -> Self = _mm256_set1_epi64x(bits as i64);
        fn transform(self, matrix: Self) -> Self = _mm256_gf2p8affine_epi64_epi8::<0>(self, matrix);
    }
}
