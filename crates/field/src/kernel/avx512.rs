//! 64-byte vectors on x86-64, with and without GFNI.

use std::arch::x86_64::*;

use super::multiply::{ByBitMatrix, ByNibbles};
use super::{Affine, Shuffle, Task, Vector, intrinsics};

#[target_feature(enable = "avx512f,avx512bw")]
pub fn run(task: impl Task) {
    // SAFETY: this function runs only where the instructions exist.
    unsafe { task.run::<ByNibbles<__m512i>>() }
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
pub fn run_gfni(task: impl Task) {
    // SAFETY: this function runs only where the instructions exist.
    unsafe { task.run::<ByBitMatrix<__m512i>>() }
}

super::settle!("avx512f", __m512i, zmm_reg);

impl Vector for __m512i {
    const BYTES: usize = 64;

    intrinsics! {
        fn zero() -> Self = _mm512_setzero_si512();
        fn load(from: *const u8) -> Self = _mm512_loadu_si512(from.cast());
        fn store(self, to: *mut u8) = _mm512_storeu_si512(to.cast(), self);
        fn stream(self, to: *mut u8) = _mm512_stream_si512(to.cast(), self);
        fn xor(self, other: Self) -> Self = _mm512_xor_si512(self, other);
        fn unzip(self, next: Self) -> [Self; 2] = {
            let mask = _mm512_set1_epi16(255);
            let evens = _mm512_packus_epi16(_mm512_and_si512(self, mask), _mm512_and_si512(next, mask));
            let odds = _mm512_packus_epi16(_mm512_srli_epi16::<8>(self), _mm512_srli_epi16::<8>(next));
            // Packing works within 16-byte lanes, so the words of the two vectors alternate.
            let order = _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7);
            [_mm512_permutexvar_epi64(order, evens), _mm512_permutexvar_epi64(order, odds)]
        };
        fn settle(self) -> Self = settle(self);
    }
}

impl Shuffle for __m512i {
    intrinsics! {
        fn nibbles(self) -> [Self; 2] = {
            let mask = _mm512_set1_epi8(15);
            [_mm512_and_si512(self, mask), _mm512_and_si512(_mm512_srli_epi16::<4>(self), mask)]
        };
        fn table(from: *const u8) -> Self = _mm512_broadcast_i32x4(_mm_loadu_si128(from.cast()));
        fn look_up(self, indices: Self) -> Self = _mm512_shuffle_epi8(self, indices);
    }
}

impl Affine for __m512i {
    intrinsics! {
        fn matrix(bits: u64) -> Self = _mm512_set1_epi64(bits as i64);
        fn transform(self, matrix: Self) -> Self = _mm512_gf2p8affine_epi64_epi8::<0>(self, matrix);
    }
}
