//! The vector code, and the only `unsafe` in the crate.
//!
//! The algorithms (`pass`, `fold`, `aggregate`) are written once, over the traits below. Each instruction set has a file that
//! wraps its intrinsics, and `level` picks one. Everything generic is `inline(always)` and avoids closures around
//! vector operations, so that it is compiled inside the one function that enables the instructions.

// Indices read as the formulas do, and unroll more surely than iterators.
#![allow(clippy::needless_range_loop)]

pub(crate) mod aggregate;
#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
pub(crate) mod fold;
mod level;
#[cfg(test)]
mod model;
mod multiply;
#[cfg(target_arch = "aarch64")]
mod neon;
mod pass;
pub(crate) mod product;
mod scalar;
#[cfg(target_arch = "x86_64")]
mod ssse3;
pub(crate) mod tiles;

pub use level::Level;

/// Defines methods that are each one expression of intrinsics.
macro_rules! intrinsics {
    ($(fn $name:ident($($arguments:tt)*) $(-> $result:ty)? = $body:expr;)*) => {$(
        #[inline(always)]
        unsafe fn $name($($arguments)*) $(-> $result)? {
            // SAFETY: the caller vouches for the CPU and for the pointers, as `Vector` demands.
            unsafe { $body }
        }
    )*};
}
use intrinsics;

/// Defines `settle`, for a vector type and its class of registers.
macro_rules! settle {
    ($feature:literal, $vector:ty, $class:ident) => {
        #[inline]
        #[allow(asm_sub_register)]
        #[target_feature(enable = $feature)]
        fn settle(mut vector: $vector) -> $vector {
            // SAFETY: the assembly is empty.
            unsafe { std::arch::asm!("/* {0} */", inout($class) vector, options(nostack, preserves_flags)) };
            vector
        }
    };
}
use settle;

/// A register of bytes.
///
/// Every unsafe method of these traits needs a CPU with the type's instructions, and pointers that are valid for as
/// many bytes as it moves.
trait Vector: Copy {
    const BYTES: usize;
    /// Whether loops that are unrolled for each shape are worth their size.
    const UNROLLED: bool = true;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    /// The even and the odd bytes of `self` followed by `next`.
    unsafe fn unzip(self, next: Self) -> [Self; 2];

    /// A store that passes the caches by, to an address that is a multiple of the size. `fence` must follow the last.
    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller's promises are passed on.
        unsafe { self.store(to) }
    }

    /// No instruction, but the value must be in a register at this point. Without it the compiler regroups long sums,
    /// and spills their terms to the stack.
    #[inline(always)]
    unsafe fn settle(self) -> Self {
        self
    }
}

/// A vector that can look bytes up in a table of 16.
trait Shuffle: Vector {
    /// The low and the high four bits of each byte.
    unsafe fn nibbles(self) -> [Self; 2];
    unsafe fn table(from: *const u8) -> Self;
    unsafe fn look_up(self, indices: Self) -> Self;
}

/// A vector that can multiply each byte by an 8×8 matrix of bits.
#[cfg(any(test, target_arch = "x86_64"))]
trait Affine: Vector {
    unsafe fn matrix(bits: u64) -> Self;
    unsafe fn transform(self, matrix: Self) -> Self;
}

/// A way to multiply a vector by a constant of GF(2^8).
trait Multiplier {
    type Vector: Vector;
    /// A vector, made ready for any number of products.
    type Operand: Copy;
    /// A constant, in registers.
    type Factor: Copy;
    /// The size of a constant in memory, in words.
    const WORDS: usize;

    /// All 256 constants.
    fn constants() -> &'static [u64];
    unsafe fn factor(constant: *const u64) -> Self::Factor;
    unsafe fn operand(vector: Self::Vector) -> Self::Operand;
    unsafe fn mul_add(sum: Self::Vector, factor: Self::Factor, operand: Self::Operand) -> Self::Vector;
}

/// An algorithm with its arguments, waiting for an instruction set.
trait Task {
    /// Needs a CPU with the instructions of `M`.
    unsafe fn run<M: Multiplier>(self);
}

const LINE_BYTES: usize = 64;
const MAX_VECTOR_BYTES: usize = 64;

/// Asks for a cache line. Any address will do.
#[inline(always)]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// Orders the stores of `Vector::stream` before all later ones.
fn fence() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}
