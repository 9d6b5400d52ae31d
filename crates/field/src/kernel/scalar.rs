//! No vector instructions: four bytes in an integer, and a table lookup for each product.

use super::{Multiplier, Task, Vector, intrinsics};
use crate::byte::PRODUCTS;

pub fn run(task: impl Task) {
    // SAFETY: this multiplier needs no special instructions.
    unsafe { task.run::<ByBytes>() }
}

impl Vector for u32 {
    const BYTES: usize = 4;
    const UNROLLED: bool = false;

    intrinsics! {
        fn load(from: *const u8) -> Self = from.cast::<Self>().read_unaligned();
        fn store(self, to: *mut u8) = to.cast::<Self>().write_unaligned(self);
    }

    #[inline(always)]
    unsafe fn zero() -> Self {
        0
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn unzip(self, next: Self) -> [Self; 2] {
        let (a, b) = (self.to_ne_bytes(), next.to_ne_bytes());
        [0, 1].map(|i| Self::from_ne_bytes([a[i], a[i + 2], b[i], b[i + 2]]))
    }
}

struct ByBytes;

static BYTES: [u64; 256] = {
    let mut bytes = [0; 256];
    let mut c = 0;
    while c < 256 {
        bytes[c] = c as u64;
        c += 1;
    }
    bytes
};

impl Multiplier for ByBytes {
    type Vector = u32;
    type Operand = [u8; 4];
    type Factor = &'static [u8; 256];
    const WORDS: usize = 1;

    fn constants() -> &'static [u64] {
        &BYTES
    }

    intrinsics! {
        fn factor(constant: *const u64) -> Self::Factor = &PRODUCTS[usize::from(*constant as u8)];
    }

    #[inline(always)]
    unsafe fn operand(vector: u32) -> [u8; 4] {
        vector.to_le_bytes()
    }

    #[inline(always)]
    unsafe fn mul_add(sum: u32, products: Self::Factor, bytes: [u8; 4]) -> u32 {
        (0..4).fold(sum, |sum, i| sum ^ u32::from(products[usize::from(bytes[i])]) << (8 * i))
    }
}
