//! Fingerprints by folding: low + K^n · high, on 16 vectors that hold a vector's worth of elements of GF(2^128).
//!
//! Horner's rule folds each block to one such column. The columns of a batch of blocks are then laid side by side and
//! halved together, even elements + K^n · odd ones, so that the narrow folds still fill their vectors.
//!
//! Let λ(z) be the coefficient of y^15. Then λ(y^r·c·x) = Σ λ(y^(r+i)·c)·x_i, a Hankel matrix times x, and the 16
//! values λ(y^r·z) give z by four additions. A Hankel product splits into three of half the size, as Karatsuba's
//! does. Two such splits leave 144 of the 256 multiplications.

use super::{LINE_BYTES, Level, MAX_VECTOR_BYTES, Multiplier, Task, Vector, prefetch};
use crate::extension::{Element, mul, times_y};

/// Nine 4×4 Hankel matrices, of seven constants each.
const CONSTANTS_PER_FACTOR: usize = 9 * 7;
/// The elements that a batch holds before it is halved. Sixteen slices of them fit well within the first cache.
const BATCH_LANES: usize = 512;
/// A slice of a batch, with room for a vector that starts at its last element.
const BATCH_STRIDE: usize = BATCH_LANES + MAX_VECTOR_BYTES;

/// K, K², K⁴ and so on up to K^(vector bytes), in the form that one level multiplies by.
#[derive(Clone)]
pub struct Folder {
    level: Level,
    constants: Vec<u64>,
}

/// From the entries of [A B; B C], those of B, A + B and B + C.
fn split(entries: &[u8]) -> [Vec<u8>; 3] {
    let size = entries.len().div_ceil(4);
    let part = |index: usize| &entries[index * size..][..2 * size - 1];
    let plus_middle = |index: usize| part(index).iter().zip(part(1)).map(|(a, b)| a ^ b).collect();
    [part(1).to_vec(), plus_middle(0), plus_middle(2)]
}

/// The nine matrices that multiply by `factor`.
pub(super) fn matrices(factor: Element) -> Vec<u8> {
    let shifts = std::iter::successors(Some(factor), |shifted| Some(times_y(shifted)));
    let entries: Vec<u8> = shifts.take(31).map(|shifted| shifted[15]).collect();
    split(&entries).iter().flat_map(|half| split(half)).flatten().collect()
}

impl Folder {
    pub fn new(level: Level, key: &Element) -> Self {
        let squares = std::iter::successors(Some(*key), |power| Some(mul(power, power)));
        let bytes: Vec<u8> = squares.take(level.vector_bytes().ilog2() as usize + 1).flat_map(matrices).collect();
        Self { level, constants: level.constants(&bytes) }
    }

    /// Fingerprints blocks of 16 slices of `width` bytes.
    pub fn fingerprint(&self, blocks: &[u8], width: usize, out: &mut [Element]) {
        assert!(width > 0 && Some(blocks.len()) == (16 * out.len()).checked_mul(width), "wrong number of bytes");
        self.level.run(Fingerprints { constants: &self.constants, blocks, width, out });
    }
}

/// There is a block for each element of `out`, and the constants are a `Folder`'s.
struct Fingerprints<'a> {
    constants: &'a [u64],
    blocks: &'a [u8],
    width: usize,
    out: &'a mut [Element],
}

type Batch = [[u8; BATCH_STRIDE]; 16];

impl Task for Fingerprints<'_> {
    #[inline(always)]
    unsafe fn run<M: Multiplier>(self) {
        let Self { constants, blocks, width, out } = self;
        let factor = |squarings: u32| constants[squarings as usize * CONSTANTS_PER_FACTOR * M::WORDS..].as_ptr();
        let lanes = M::Vector::BYTES.min(width.next_power_of_two());
        let mut blocks = blocks.chunks_exact(16 * width);
        let mut batch: Batch = [[0; BATCH_STRIDE]; 16];
        for out in out.chunks_mut(BATCH_LANES / lanes) {
            for (index, block) in blocks.by_ref().take(out.len()).enumerate() {
                // SAFETY: the caller vouches for the CPU, and a slice of a batch has room for a vector at any lane.
                unsafe {
                    let column = horner::<M>(factor(M::Vector::BYTES.ilog2()), block);
                    for i in 0..16 {
                        column[i].store(batch[i].as_mut_ptr().add(index * lanes));
                    }
                }
            }
            for step in 0..lanes.ilog2() {
                // SAFETY: the caller vouches for the CPU.
                unsafe { halve::<M>(factor(step), &mut batch, (out.len() * lanes) >> step) };
            }
            for (index, element) in out.iter_mut().enumerate() {
                *element = std::array::from_fn(|i| batch[i][index]);
            }
        }
    }
}

/// Folds a block to one column, where `factor` is K^(vector bytes).
#[inline(always)]
unsafe fn horner<M: Multiplier>(factor: *const u64, block: &[u8]) -> [M::Vector; 16] {
    let (width, bytes) = (block.len() / 16, M::Vector::BYTES);
    let mut at = (width - 1) / bytes * bytes;
    // SAFETY: the caller vouches for the CPU and the factor. Only whole vectors are loaded from the block.
    unsafe {
        let mut column = [M::Vector::zero(); 16];
        for i in 0..16 {
            let top = &block[i * width..][at..width];
            if top.len() == bytes {
                column[i] = M::Vector::load(top.as_ptr());
            } else {
                let mut padded = [0; MAX_VECTOR_BYTES];
                padded[..top.len()].copy_from_slice(top);
                column[i] = M::Vector::load(padded.as_ptr());
            }
        }
        while at > 0 {
            at -= bytes;
            // The strides hide the next block from the CPU's own prefetcher.
            let next = block.as_ptr_range().end.wrapping_add(16 * (width - at - bytes));
            for line in 0..16 * bytes / LINE_BYTES {
                prefetch(next.wrapping_add(line * LINE_BYTES));
            }
            column = times::<M>(factor, &column);
            for i in 0..16 {
                column[i] = column[i].xor(M::Vector::load(block.as_ptr().add(i * width + at)));
            }
        }
        column
    }
}

/// Replaces each pair among the first `count` elements by even + factor · odd.
#[inline(always)]
unsafe fn halve<M: Multiplier>(factor: *const u64, batch: &mut Batch, count: usize) {
    let bytes = M::Vector::BYTES;
    for at in (0..count / 2).step_by(bytes) {
        // SAFETY: the caller vouches for the CPU and the factor, and the slices of the batch are cut to the vectors.
        unsafe {
            let mut evens = [M::Vector::zero(); 16];
            let mut odds = evens;
            for i in 0..16 {
                let pairs = batch[i][2 * at..][..2 * bytes].as_ptr();
                [evens[i], odds[i]] = M::Vector::load(pairs).unzip(M::Vector::load(pairs.add(bytes)));
            }
            let products = times::<M>(factor, &odds);
            for i in 0..16 {
                evens[i].xor(products[i]).store(batch[i][at..at + bytes].as_mut_ptr());
            }
        }
    }
}

/// A column times a constant of GF(2^128).
#[inline(always)]
pub(super) unsafe fn times<M: Multiplier>(factor: *const u64, x: &[M::Vector; 16]) -> [M::Vector; 16] {
    // SAFETY: the caller vouches for the CPU, and for the factor's nine matrices.
    unsafe {
        let [a, b, c, d] = *x.as_chunks::<4>().0 else { unreachable!() };
        let third = 3 * 7 * M::WORDS;
        let shared = hankel8::<M>(factor, [add(a, c), add(b, d)], [[M::Vector::zero(); 4]; 2]);
        let upper = hankel8::<M>(factor.add(third), [a, b], shared);
        let lower = hankel8::<M>(factor.add(2 * third), [c, d], shared);
        let mut z = *x;
        for r in 0..8 {
            (z[15 - r], z[7 - r]) = (upper[r / 4][r % 4], lower[r / 4][r % 4]);
        }
        // λ(y^28) = λ(y^30) = 1, and λ(y^n) = 0 for the other n from 16 to 29.
        (z[2], z[1], z[0]) = (z[2].xor(z[15]), z[1].xor(z[14]), z[0].xor(z[13]).xor(z[15]));
        z
    }
}

/// `sum` plus an 8×8 Hankel matrix times `x`.
#[inline(always)]
unsafe fn hankel8<M: Multiplier>(
    matrices: *const u64,
    x: [[M::Vector; 4]; 2],
    sum: [[M::Vector; 4]; 2],
) -> [[M::Vector; 4]; 2] {
    // SAFETY: the caller vouches for the CPU, and for three matrices.
    unsafe {
        let shared = hankel4::<M>(matrices, add(x[0], x[1]), [M::Vector::zero(); 4]);
        [
            hankel4::<M>(matrices.add(7 * M::WORDS), x[0], add(shared, sum[0])),
            hankel4::<M>(matrices.add(14 * M::WORDS), x[1], add(shared, sum[1])),
        ]
    }
}

/// `sum` plus a 4×4 Hankel matrix times `x`.
#[inline(always)]
unsafe fn hankel4<M: Multiplier>(entries: *const u64, x: [M::Vector; 4], mut sum: [M::Vector; 4]) -> [M::Vector; 4] {
    // SAFETY: the caller vouches for the CPU, and for seven constants.
    unsafe {
        let operands = [M::operand(x[0]), M::operand(x[1]), M::operand(x[2]), M::operand(x[3])];
        // Each constant is loaded once, for its whole antidiagonal.
        macro_rules! antidiagonals {
            ($($d:literal: $(($r:literal, $i:literal))*;)*) => {$(
                let factor = M::factor(entries.add(M::WORDS.wrapping_mul($d)));
                $(
                    sum[$r] = M::mul_add(sum[$r], factor, operands[$i]);
                    if matches!($i, 1 | 3) {
                        sum[$r] = sum[$r].settle();
                    }
                )*
            )*};
        }
        antidiagonals! {
            0: (0, 0);
            1: (0, 1) (1, 0);
            2: (0, 2) (1, 1) (2, 0);
            3: (0, 3) (1, 2) (2, 1) (3, 0);
            4: (1, 3) (2, 2) (3, 1);
            5: (2, 3) (3, 2);
            6: (3, 3);
        }
        sum
    }
}

#[inline(always)]
unsafe fn add<V: Vector>(a: [V; 4], b: [V; 4]) -> [V; 4] {
    // SAFETY: the caller vouches for the CPU.
    unsafe { [a[0].xor(b[0]), a[1].xor(b[1]), a[2].xor(b[2]), a[3].xor(b[3])] }
}
