//! One pass of a matrix product: a few outputs stay in registers while each input is read once.

use std::array::from_fn;
use std::ops::Range;

use super::{LINE_BYTES, Level, MAX_VECTOR_BYTES, Multiplier, Task, Vector, prefetch};

/// With two vectors of each, this many outputs fill half of AVX2's registers.
pub const MAX_ROWS: usize = 4;
/// The inputs of an unrolled pass.
pub const MAX_COLUMNS: usize = 10;
const PREFETCH_BYTES: usize = 384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Store,
    Add,
    /// `Store`, where every row sums to one, as in any interpolation. Then Σ c_i·x_i = x_0 + Σ c_i·(x_i + x_0), and
    /// the first column needs no multiplication.
    Pivot,
}

/// Where each of a pass's rows has its offset 0. That itself may lie outside the memory, for a row of one tile.
pub type Places = [*mut u8; MAX_ROWS];

/// There are 1 to `MAX_ROWS` rows, and a constant for each input and row. The inputs have one `length`, which is at
/// least a vector and includes `range`. The rows are as long, or else cover a `range` of whole pairs of vectors.
pub struct Pass<'a> {
    pub constants: &'a [u64],
    pub inputs: &'a [&'a [u8]],
    pub rows: usize,
    /// What `Mode::Add` adds to.
    pub earlier: Places,
    pub targets: Places,
    pub length: usize,
    pub range: Range<usize>,
    pub mode: Mode,
    pub prefetches: bool,
    /// Whether to write past the caches. Then `range` must begin at a cache line of each target.
    pub streams: bool,
}

impl Pass<'_> {
    /// The pass must be as described above, with constants in the form of `level`.
    pub unsafe fn run(self, level: Level) {
        match self.rows {
            1 => level.run(Rows::<1>(self)),
            2 => level.run(Rows::<2>(self)),
            3 => level.run(Rows::<3>(self)),
            _ => level.run(Rows::<4>(self)),
        }
    }
}

/// A pass with `R` outputs.
struct Rows<'a, const R: usize>(Pass<'a>);

impl<const R: usize> Task for Rows<'_, R> {
    #[inline(always)]
    unsafe fn run<M: Multiplier>(self) {
        // SAFETY: the caller vouches for the CPU.
        unsafe { self.0.rows::<M, R>() }
    }
}

/// `U` consecutive vectors of each of `R` outputs.
type Sums<M, const R: usize, const U: usize> = [[<M as Multiplier>::Vector; U]; R];

/// Every method needs the CPU for `M`, and `R` to be the number of outputs.
impl Pass<'_> {
    #[inline(always)]
    unsafe fn rows<M: Multiplier, const R: usize>(mut self) {
        let (bytes, length) = (M::Vector::BYTES, self.length);
        let targets: [*mut u8; R] = from_fn(|row| self.targets[row]);
        // SAFETY: each step stays within `range`, except that the last reads a whole vector within `length`.
        unsafe {
            match self.inputs.len() {
                _ if !M::Vector::UNROLLED => {}
                1 => self.columns::<M, R, 1>(targets),
                2 => self.columns::<M, R, 2>(targets),
                3 => self.columns::<M, R, 3>(targets),
                4 => self.columns::<M, R, 4>(targets),
                5 => self.columns::<M, R, 5>(targets),
                6 => self.columns::<M, R, 6>(targets),
                7 => self.columns::<M, R, 7>(targets),
                8 => self.columns::<M, R, 8>(targets),
                9 => self.columns::<M, R, 9>(targets),
                10 => self.columns::<M, R, 10>(targets),
                _ => {}
            }
            let Range { start: mut at, end } = self.range;
            while at + 2 * bytes <= end {
                store::<M, R, 2>(self.sums::<M, R, 2>(at), targets, at);
                at += 2 * bytes;
            }
            while at < end {
                let (from, count) = (at.min(length - bytes), bytes.min(end - at));
                let sums = self.sums::<M, R, 1>(from);
                if count == bytes {
                    store::<M, R, 1>(sums, targets, at);
                } else {
                    for row in 0..R {
                        let mut spare = [0; MAX_VECTOR_BYTES];
                        sums[row][0].store(spare.as_mut_ptr());
                        targets[row].add(at).copy_from_nonoverlapping(spare.as_ptr().add(at - from), count);
                    }
                }
                at += count;
            }
        }
    }

    /// The new contents of the outputs at `at`, for any number of inputs.
    #[inline(always)]
    unsafe fn sums<M: Multiplier, const R: usize, const U: usize>(&self, at: usize) -> Sums<M, R, U> {
        // SAFETY: the caller keeps the vectors within the slices, and each input has `R` constants.
        unsafe {
            let mut sums = [[M::Vector::zero(); U]; R];
            for (column, input) in self.inputs.iter().enumerate() {
                let constants = self.constants.as_ptr().add(column * R * M::WORDS);
                accumulate::<M, R, U>(&mut sums, constants, load(input.as_ptr().add(at)));
            }
            if self.mode == Mode::Add {
                add::<M, R, U>(&mut sums, self.earlier, at);
            }
            sums
        }
    }

    #[inline(always)]
    unsafe fn columns<M: Multiplier, const R: usize, const N: usize>(&mut self, targets: [*mut u8; R]) {
        // SAFETY: the caller's promises are passed on.
        unsafe {
            if self.mode == Mode::Pivot {
                self.unrolled::<M, R, N, true>(targets);
            } else {
                self.unrolled::<M, R, N, false>(targets);
            }
        }
    }

    /// The hot loop, for exactly `N` inputs. It takes pairs of vectors off the front of `range`.
    #[inline(always)]
    unsafe fn unrolled<M: Multiplier, const R: usize, const N: usize, const PIVOT: bool>(
        &mut self,
        targets: [*mut u8; R],
    ) {
        let step = 2 * M::Vector::BYTES;
        let sources: [*const u8; N] = from_fn(|column| self.inputs[column].as_ptr());
        let (constants, mode, Range { start: mut at, end }) = (self.constants.as_ptr(), self.mode, self.range.clone());
        let (earlier, prefetches, streams) = (self.earlier, self.prefetches, self.streams);
        let stop = end - (end - at) % step;
        while at < stop {
            // SAFETY: the vectors lie within `range`, and each input has `R` constants.
            unsafe {
                if prefetches {
                    for line in 0..step.div_ceil(LINE_BYTES) {
                        let ahead = at + PREFETCH_BYTES + line * LINE_BYTES;
                        sources.iter().for_each(|source| prefetch(source.wrapping_add(ahead)));
                        if !streams {
                            targets.iter().for_each(|target| prefetch(target.wrapping_add(ahead)));
                        }
                    }
                }
                let pivot: [M::Vector; 2] = load(sources[0].add(at));
                let mut sums = if PIVOT { [pivot; R] } else { [[M::Vector::zero(); 2]; R] };
                // The compiler would leave a loop of this size rolled.
                macro_rules! take {
                    ($($column:literal)*) => {$(
                        if let Some(source) = sources.get($column) && !(PIVOT && $column == 0) {
                            let [a, b]: [M::Vector; 2] = load(source.add(at));
                            let input = if PIVOT { [a.xor(pivot[0]), b.xor(pivot[1])] } else { [a, b] };
                            accumulate::<M, R, 2>(&mut sums, constants.add($column * R * M::WORDS), input);
                            // Two products at a time, so that AVX-512 can add both in one instruction.
                            if matches!($column, 2 | 4 | 6 | 8) {
                                for row in 0..R {
                                    sums[row] = [sums[row][0].settle(), sums[row][1].settle()];
                                }
                            }
                        }
                    )*};
                }
                take!(0 1 2 3 4 5 6 7 8 9);
                if !PIVOT && mode == Mode::Add {
                    add::<M, R, 2>(&mut sums, earlier, at);
                }
                if streams {
                    for row in 0..R {
                        sums[row][0].stream(targets[row].wrapping_add(at));
                        sums[row][1].stream(targets[row].wrapping_add(at + M::Vector::BYTES));
                    }
                } else {
                    store::<M, R, 2>(sums, targets, at);
                }
            }
            at += step;
        }
        self.range.start = at;
    }
}

#[inline(always)]
unsafe fn load<V: Vector, const U: usize>(from: *const u8) -> [V; U] {
    // SAFETY: the caller vouches for the CPU and for `U` vectors.
    unsafe {
        let mut vectors = [V::zero(); U];
        for (index, vector) in vectors.iter_mut().enumerate() {
            *vector = V::load(from.add(index * V::BYTES));
        }
        vectors
    }
}

#[inline(always)]
unsafe fn add<M: Multiplier, const R: usize, const U: usize>(sums: &mut Sums<M, R, U>, earlier: Places, at: usize) {
    for row in 0..R {
        for u in 0..U {
            // SAFETY: the caller vouches for the CPU and for `U` vectors of each target.
            unsafe {
                sums[row][u] = sums[row][u].xor(M::Vector::load(earlier[row].wrapping_add(at + u * M::Vector::BYTES)))
            };
        }
    }
}

#[inline(always)]
unsafe fn accumulate<M: Multiplier, const R: usize, const U: usize>(
    sums: &mut Sums<M, R, U>,
    constants: *const u64,
    input: [M::Vector; U],
) {
    // SAFETY: the caller vouches for the CPU and for `R` constants.
    unsafe {
        let mut operands = [M::operand(input[0]); U];
        for u in 1..U {
            operands[u] = M::operand(input[u]);
        }
        for (row, sums) in sums.iter_mut().enumerate() {
            let factor = M::factor(constants.add(row * M::WORDS));
            for u in 0..U {
                sums[u] = M::mul_add(sums[u], factor, operands[u]);
            }
        }
    }
}

#[inline(always)]
unsafe fn store<M: Multiplier, const R: usize, const U: usize>(sums: Sums<M, R, U>, targets: [*mut u8; R], at: usize) {
    for (vectors, target) in sums.iter().zip(targets) {
        for (index, vector) in vectors.iter().enumerate() {
            // SAFETY: the caller vouches for the CPU and for `U` vectors of each target.
            unsafe { vector.store(target.wrapping_add(at + index * M::Vector::BYTES)) };
        }
    }
}
