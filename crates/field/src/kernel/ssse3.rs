//! 16-byte vectors on x86-64.

use std::arch::x86_64::*;

use super::multiply::ByNibbles;
use super::{Shuffle, Task, Vector, intrinsics};

#[target_feature(enable = "ssse3")]
pub fn run(task: impl Task) {
    // SAFETY: this function runs only where the instructions exist.
    unsafe { task.run::<ByNibbles<__m128i>>() }
}

super::settle!("sse2", __m128i, xmm_reg);

impl Vector for __m128i {
    const BYTES: usize = 16;

    intrinsics! {
        fn zero() -> Self = _mm_setzero_si128();
        fn load(from: *const u8) -> Self = _mm_loadu_si128(from.cast());
        fn store(self, to: *mut u8) = _mm_storeu_si128(to.cast(), self);
        fn stream(self, to: *mut u8) = _mm_stream_si128(to.cast(), self);
        fn xor(self, other: Self) -> Self = _mm_xor_si128(self, other);
        fn unzip(self, next: Self) -> [Self; 2] = {
            let mask = _mm_set1_epi16(255);
            [
                _mm_packus_epi16(_mm_and_si128(self, mask), _mm_and_si128(next, mask)),
                _mm_packus_epi16(_mm_srli_epi16::<8>(self), _mm_srli_epi16::<8>(next)),
            ]
        };
        fn settle(self) -> Self = settle(self);
    }
}

impl Shuffle for __m128i {
    intrinsics! {
        fn nibbles(self) -> [Self; 2] = {
            let mask = _mm_set1_epi8(15);
            [_mm_and_si128(self, mask), _mm_and_si128(_mm_srli_epi16::<4>(self), mask)]
        };
        fn table(from: *const u8) -> Self = _mm_loadu_si128(from.cast());
        fn look_up(self, indices: Self) -> Self = _mm_shuffle_epi8(self, indices);
    }
}
