//! Rounds, and the pseudorandom permutation that picks their samples.

use tallystick_field::Element;

use crate::cipher::{Cipher, Place, Purpose};

const CHUNK_BYTES: usize = 1024;

/// What a challenge reveals.
pub struct Round {
    pub alpha: Element,
    pub permutation_key: [u8; 32],
}

impl Round {
    pub fn derive(seed: &Cipher, index: u32) -> Self {
        let mut bytes = [0; 48];
        seed.mask(Place { purpose: Purpose::Sample, column: 0, index: index.into(), version: 0 }, &mut bytes);
        let mut round = Self { alpha: [0; 16], permutation_key: [0; 32] };
        round.alpha.copy_from_slice(&bytes[..16]);
        round.permutation_key.copy_from_slice(&bytes[16..]);
        // Zero would make every response zero.
        round.alpha[0] |= u8::from(round.alpha == [0; 16]);
        round
    }
}

/// Uniform numbers from a permutation key's keystream.
struct Draws {
    cipher: Cipher,
    chunk: [u8; CHUNK_BYTES],
    next_chunk: u64,
    used: usize,
}

impl Draws {
    fn new(key: &[u8; 32]) -> Self {
        Self { cipher: Cipher::new(key), chunk: [0; CHUNK_BYTES], next_chunk: 0, used: CHUNK_BYTES }
    }

    #[cold]
    fn refill(&mut self) {
        self.chunk.fill(0);
        let place = Place { purpose: Purpose::Sample, column: 1, index: self.next_chunk, version: 0 };
        self.cipher.mask(place, &mut self.chunk);
        self.next_chunk += 1;
        self.used = 0;
    }

    /// The high half of word × bound. Words whose low half is under 2^32 mod bound would bias it, and are skipped.
    #[inline(always)]
    fn below(&mut self, bound: u32) -> u32 {
        loop {
            if self.used == CHUNK_BYTES {
                self.refill();
            }
            let word = u32::from_le_bytes(self.chunk.as_chunks().0[self.used / 4]);
            self.used += 4;
            let product = u64::from(word) * u64::from(bound);
            if product as u32 >= bound || product as u32 >= bound.wrapping_neg() % bound {
                return (product >> 32) as u32;
            }
        }
    }
}

/// No slot has this number.
pub(crate) const NONE: u32 = u32::MAX;

/// A map from slots to numbers, with open addressing. The owner or the keystream picks its keys, never a server.
pub(crate) struct SlotMap {
    entries: Vec<(u32, u32)>,
    shift: u32,
}

impl SlotMap {
    /// Stays at most a quarter full, so that a probe seldom takes a second step.
    pub(crate) fn with_capacity(keys: usize) -> Self {
        let length = (4 * keys).next_power_of_two().max(64);
        Self { entries: vec![(NONE, NONE); length], shift: 64 - length.trailing_zeros() }
    }

    fn find(&self, slot: u32) -> usize {
        let mut index = (u64::from(slot).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> self.shift) as usize;
        while self.entries[index].0 != slot && self.entries[index].0 != NONE {
            index = (index + 1) & (self.entries.len() - 1);
        }
        index
    }

    /// The slot's value, or `NONE`.
    pub(crate) fn get(&self, slot: u32) -> u32 {
        self.entries[self.find(slot)].1
    }

    /// Sets the slot's value, and returns the earlier one or `NONE`.
    pub(crate) fn replace(&mut self, slot: u32, value: u32) -> u32 {
        let index = self.find(slot);
        std::mem::replace(&mut self.entries[index], (slot, value)).1
    }
}

/// Runs the first steps of a Fisher-Yates shuffle of the slots. Time and memory follow the sample's size alone.
pub struct Sampler {
    slots: u32,
    head: Vec<u32>,
    /// The places past the head that no longer hold their own slot.
    moved: SlotMap,
}

impl Sampler {
    pub fn new(slots: u32, samples: u32) -> Self {
        assert!(samples <= slots, "a sample cannot hold more than every slot");
        let moved = SlotMap::with_capacity(samples.min(slots - samples) as usize);
        Self { slots, head: vec![0; samples as usize], moved }
    }

    /// The position of one slot in the sample. Following that slot through the shuffle needs no memory.
    pub fn position_of(&self, permutation_key: &[u8; 32], slot: u32) -> Option<u32> {
        let samples = self.head.len() as u32;
        if samples == self.slots {
            return Some(slot + 1);
        }
        let mut draws = Draws::new(permutation_key);
        let mut place = slot;
        for step in 0..samples {
            let other = step + draws.below(self.slots - step);
            if other == place {
                return Some(step + 1);
            }
            if step == place {
                place = other;
            }
        }
        None
    }

    /// φ(1), …, φ(r_max). A sample of every slot has nothing to hide, and is in order.
    pub fn sample(&mut self, permutation_key: &[u8; 32]) -> &[u32] {
        let samples = self.head.len() as u32;
        self.head.iter_mut().zip(0..).for_each(|(place, slot)| *place = slot);
        if samples == self.slots {
            return &self.head;
        }
        self.moved.entries.fill((NONE, NONE));
        let mut draws = Draws::new(permutation_key);
        for step in 0..samples {
            let other = step + draws.below(self.slots - step);
            if other < samples {
                self.head.swap(step as usize, other as usize);
            } else {
                let held = self.moved.replace(other, self.head[step as usize]);
                self.head[step as usize] = if held == NONE { other } else { held };
            }
        }
        &self.head
    }
}
