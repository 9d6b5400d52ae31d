//! Σ α^q · (block q) by Horner's rule, with the multiplication of `fold`.

use super::fold::{matrices, times};
use super::{LINE_BYTES, Level, Multiplier, Task, Vector, prefetch};
use crate::Element;

/// Whether each of a block's 16 slices is a whole number of the level's vectors, as `horner` needs.
pub fn suits(level: Level, block_bytes: usize) -> bool {
    block_bytes > 0 && block_bytes.is_multiple_of(16 * level.vector_bytes())
}

/// Replaces `sum`, from the last block to the first, by α · (sum + block).
pub fn horner(level: Level, alpha: &Element, blocks: &[u8], sum: &mut [u8]) {
    assert!(suits(level, sum.len()) && blocks.len().is_multiple_of(sum.len()), "wrong number of bytes");
    level.run(Horner { factor: &level.constants(&matrices(*alpha)), blocks, sum });
}

struct Horner<'a> {
    factor: &'a [u64],
    blocks: &'a [u8],
    sum: &'a mut [u8],
}

impl Task for Horner<'_> {
    #[inline(always)]
    unsafe fn run<M: Multiplier>(self) {
        let (width, bytes, sum) = (self.sum.len() / 16, M::Vector::BYTES, self.sum.as_mut_ptr());
        for block in self.blocks.rchunks_exact(16 * width) {
            for at in (0..width).step_by(bytes) {
                // The strides hide the next block from the CPU's own prefetcher.
                let next = block.as_ptr().wrapping_sub(16 * (width - at));
                for line in 0..16 * bytes / LINE_BYTES {
                    prefetch(next.wrapping_add(line * LINE_BYTES));
                }
                // SAFETY: the caller vouches for the CPU, and each slice is a whole number of vectors.
                unsafe {
                    let mut column = [M::Vector::zero(); 16];
                    for i in 0..16 {
                        let place = i * width + at;
                        column[i] = M::Vector::load(sum.add(place)).xor(M::Vector::load(block.as_ptr().add(place)));
                    }
                    let product = times::<M>(self.factor.as_ptr(), &column);
                    for i in 0..16 {
                        product[i].store(sum.add(i * width + at));
                    }
                }
            }
        }
    }
}
