//! Token amendment. Precomputation is the amendment of zero tokens by every row.

use std::ops::RangeInclusive;

use tallystick_field::combine_elements;

use crate::cipher::Cipher;
use crate::sample::{NONE, Round, Sampler, SlotMap};
use crate::weights::weights;

/// What fixes every round's α and sample.
pub struct Schedule {
    pub seed: [u8; 32],
    pub slots: u32,
    pub samples: u32,
}

/// Finds the changes that concern a slot.
struct Changes {
    span: RangeInclusive<u32>,
    /// Each slot's last change. Absent when the slots are consecutive, as they are in a whole file.
    last: Option<SlotMap>,
    /// For each change, the one before it in the same slot.
    earlier: Vec<u32>,
}

impl Changes {
    fn new(slots: &[u32]) -> Option<Self> {
        let span = *slots.iter().min()?..=*slots.iter().max()?;
        if slots.windows(2).all(|pair| pair[0] + 1 == pair[1]) {
            return Some(Self { span, last: None, earlier: Vec::new() });
        }
        let mut last = SlotMap::with_capacity(slots.len());
        let earlier = slots.iter().zip(0..).map(|(&slot, change)| last.replace(slot, change)).collect();
        Some(Self { span, last: Some(last), earlier })
    }

    fn each_in(&self, slot: u32, mut visit: impl FnMut(usize)) {
        if !self.span.contains(&slot) {
            return;
        }
        let Some(last) = &self.last else { return visit((slot - self.span.start()) as usize) };
        let mut change = last.get(slot);
        while change != NONE {
            visit(change as usize);
            change = self.earlier[change as usize];
        }
    }
}

/// Adds α^q · `fingerprints[i]` to each round whose sample holds `slots[i]` at position q.
///
/// `tokens` holds the rounds from `first_round` on. A round's tokens, like a row's fingerprints, are one element for
/// each data column. Every slot must be below `schedule.slots`.
pub fn amend(schedule: &Schedule, first_round: u32, tokens: &mut [u8], slots: &[u32], fingerprints: &[u8]) {
    let Some(changes) = Changes::new(slots) else { return };
    let width = fingerprints.len() / slots.len();
    let seed = Cipher::new(&schedule.seed);
    let mut sampler = (schedule.samples < schedule.slots).then(|| Sampler::new(schedule.slots, schedule.samples));
    let in_order: Vec<u32> = if sampler.is_none() { slots.iter().map(|slot| slot + 1).collect() } else { Vec::new() };
    let rows = fingerprints.chunks_exact(width);
    let (mut positions, mut hits) = (Vec::new(), if sampler.is_none() { rows.collect() } else { Vec::new() });
    for (token, index) in tokens.chunks_exact_mut(width).zip(first_round..) {
        let round = Round::derive(&seed, index);
        let Some(sampler) = &mut sampler else {
            combine_elements(&weights(&round.alpha, &in_order), &hits, token);
            continue;
        };
        positions.clear();
        hits.clear();
        if let &[slot] = slots {
            positions.extend(sampler.position_of(&round.permutation_key, slot));
            hits.push(fingerprints);
        } else {
            for (&slot, position) in sampler.sample(&round.permutation_key).iter().zip(1..) {
                changes.each_in(slot, |change| {
                    positions.push(position);
                    hits.push(&fingerprints[change * width..][..width]);
                });
            }
        }
        if !positions.is_empty() {
            combine_elements(&weights(&round.alpha, &positions), &hits, token);
        }
    }
}
