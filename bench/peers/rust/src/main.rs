//! Two Rust crates as contestants. ../contestant.ts describes the lines that this reads and writes.

use std::hint::black_box;
use std::time::{Duration, Instant};

use reed_solomon_erasure::galois_8::ReedSolomon;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

/// `keep` asks for the results in `shards`. A crate that has buffers of its own is not timed on copying them out.
trait Coder {
    fn encode(&mut self, shards: &mut [Vec<u8>], keep: bool);
    fn reconstruct(&mut self, shards: &mut [Vec<u8>], lost: &[usize], keep: bool);
}

impl Coder for ReedSolomon {
    fn encode(&mut self, shards: &mut [Vec<u8>], _: bool) {
        ReedSolomon::encode(self, shards).unwrap();
    }

    fn reconstruct(&mut self, shards: &mut [Vec<u8>], lost: &[usize], _: bool) {
        let marked = shards.iter_mut().enumerate().map(|(index, shard)| (&mut shard[..], !lost.contains(&index)));
        self.reconstruct_data(&mut marked.collect::<Vec<_>>()).unwrap();
    }
}

struct Leopard {
    data: usize,
    encoder: ReedSolomonEncoder,
    decoder: ReedSolomonDecoder,
}

impl Coder for Leopard {
    fn encode(&mut self, shards: &mut [Vec<u8>], keep: bool) {
        let (data, parity) = shards.split_at_mut(self.data);
        data.iter().for_each(|shard| self.encoder.add_original_shard(shard).unwrap());
        let result = black_box(self.encoder.encode().unwrap());
        if keep {
            parity.iter_mut().zip(result.recovery_iter()).for_each(|(shard, bytes)| shard.copy_from_slice(bytes));
        }
    }

    fn reconstruct(&mut self, shards: &mut [Vec<u8>], lost: &[usize], keep: bool) {
        for (index, shard) in shards.iter().enumerate().filter(|(index, _)| !lost.contains(index)) {
            match index.checked_sub(self.data) {
                Some(parity) => self.decoder.add_recovery_shard(parity, shard).unwrap(),
                None => self.decoder.add_original_shard(index, shard).unwrap(),
            }
        }
        let result = black_box(self.decoder.decode().unwrap());
        if keep {
            result.restored_original_iter().for_each(|(index, bytes)| shards[index].copy_from_slice(bytes));
        }
    }
}

struct Work {
    coder: Box<dyn Coder>,
    shards: Vec<Vec<u8>>,
    lost: Vec<usize>,
}

fn checksum(shards: &[Vec<u8>]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    shards.iter().for_each(|shard| hasher.update(shard));
    hasher.finalize()
}

fn set_up(name: &str, data: usize, parity: usize, size: usize) -> Work {
    let mut coder: Box<dyn Coder> = if name == "reed-solomon-simd" {
        let encoder = ReedSolomonEncoder::new(data, parity, size).unwrap();
        Box::new(Leopard { data, encoder, decoder: ReedSolomonDecoder::new(data, parity, size).unwrap() })
    } else {
        Box::new(ReedSolomon::new(data, parity).unwrap())
    };
    let mut shards = vec![vec![0; size]; data + parity];
    let mut state = 1u32;
    for word in shards[..data].iter_mut().flat_map(|shard| shard.as_chunks_mut().0) {
        state = state.wrapping_mul(1664525).wrapping_add(1013904223);
        *word = state.to_le_bytes();
    }
    let lost: Vec<usize> = (0..parity).map(|i| 2 * i).collect();
    coder.encode(&mut shards, true);
    lost.iter().for_each(|&index| shards[index].fill(0));
    coder.reconstruct(&mut shards, &lost, true);
    println!("{} {}", checksum(&shards[..data]), checksum(&shards[data..]));
    Work { coder, shards, lost }
}

fn median_ms(turn_ms: usize, mut call: impl FnMut()) -> f64 {
    let end = Instant::now() + Duration::from_millis(turn_ms as u64);
    let mut samples = Vec::new();
    while samples.is_empty() || Instant::now() < end {
        let start = Instant::now();
        call();
        samples.push(start.elapsed());
    }
    samples.sort();
    samples[samples.len() / 2].as_secs_f64() * 1e3
}

fn main() {
    let name = std::env::args().nth(1).expect("the name of a crate");
    let (_, locked) = include_str!("../Cargo.lock").split_once(&format!("name = \"{name}\"")).unwrap();
    println!("{}", locked.split('"').nth(1).unwrap());
    let mut work = None;
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let (command, rest) = line.split_once(' ').unwrap();
        let numbers: Vec<usize> = rest.split(' ').map(|word| word.parse().unwrap()).collect();
        match (command, &numbers[..], &mut work) {
            ("setup", &[data, parity, size, _], _) => {
                drop(work.take());
                work = Some(set_up(&name, data, parity, size));
            }
            ("encode", &[ms], Some(w)) => println!("{}", median_ms(ms, || w.coder.encode(&mut w.shards, false))),
            ("reconstruct", &[ms], Some(w)) => {
                println!("{}", median_ms(ms, || w.coder.reconstruct(&mut w.shards, &w.lost, false)));
            }
            _ => panic!("unknown line: {line}"),
        }
    }
}
