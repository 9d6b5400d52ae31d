//! 16-byte vectors on AArch64.

use std::arch::aarch64::*;

use super::multiply::ByNibbles;
use super::{Shuffle, Task, Vector, intrinsics};

#[target_feature(enable = "neon")]
pub fn run(task: impl Task) {
    // SAFETY: this function runs only where the instructions exist.
    unsafe { task.run::<ByNibbles<uint8x16_t>>() }
}

super::settle!("neon", uint8x16_t, vreg);

impl Vector for uint8x16_t {
    const BYTES: usize = 16;

    intrinsics! {
        fn zero() -> Self = vdupq_n_u8(0);
        fn load(from: *const u8) -> Self = vld1q_u8(from);
        fn store(self, to: *mut u8) = vst1q_u8(to, self);
        fn xor(self, other: Self) -> Self = veorq_u8(self, other);
        fn unzip(self, next: Self) -> [Self; 2] = [vuzp1q_u8(self, next), vuzp2q_u8(self, next)];
        fn settle(self) -> Self = settle(self);
    }
}

impl Shuffle for uint8x16_t {
    intrinsics! {
        fn nibbles(self) -> [Self; 2] = [vandq_u8(self, vdupq_n_u8(15)), vshrq_n_u8::<4>(self)];
        fn table(from: *const u8) -> Self = vld1q_u8(from);
        fn look_up(self, indices: Self) -> Self = vqtbl1q_u8(self, indices);
    }
}
