//! If ids changed, no stored chunk could be read. If cuts did, the next backup would store every large file again.

use super::memory::{Random, TABLE_KEY, chunker};
use crate::chunker::{CONTENT, LISTING, Sizes};

fn lengths(bytes: &[u8], sizes: &Sizes, last: bool) -> Vec<usize> {
    chunker().cut(bytes, sizes, last).iter().map(|chunk| chunk.len()).collect()
}

/// The cuts as docs/formats.md describes them, a byte at a time.
fn plain_lengths(mut bytes: &[u8], [least, usual, greatest]: [usize; 3], [strict, loose]: [u64; 2]) -> Vec<usize> {
    let mut table = [0; 2048];
    blake3::Hasher::new_keyed(&TABLE_KEY).finalize_xof().fill(&mut table);
    let gear = |byte: u8| u64::from_le_bytes(table.as_chunks().0[usize::from(byte)]);
    let mut lengths = Vec::new();
    while !bytes.is_empty() {
        let (end, mut hash) = (bytes.len().min(greatest), 0u64);
        let cut = (least..end - end % 2).find(|&offset| {
            hash = (hash << 1).wrapping_add(gear(bytes[offset]));
            hash & (if offset < usual { strict } else { loose }) == 0
        });
        lengths.push(cut.unwrap_or(end));
        bytes = &bytes[cut.unwrap_or(end)..];
    }
    lengths
}

/// The key, the inputs and the hashes are those of BLAKE3's own test vectors.
#[test]
fn an_id_is_the_first_half_of_a_keyed_blake3() {
    for (length, id) in [
        (0, 0x92b2b75604ed3c761f9d6f62392c8a92),
        (1, 0x6d7878dfff2f485635d39013278ae14f),
        (1024, 0x75c46f6f3d9eb4f55ecaaee480db732e),
    ] {
        let input: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
        assert_eq!(u128::from_be_bytes(chunker().id(&input)), id);
    }
}

#[test]
fn files_are_cut_where_they_always_were() {
    let bytes = [Random::new("cuts").bytes(6_000_001), vec![0; 5 << 20]].concat();
    let found = lengths(&bytes, &CONTENT, true);
    assert_eq!(found, plain_lengths(&bytes, [256 << 10, 1 << 20, 4 << 20], [0xd93767537000, 0xd90707537000]));
    assert_eq!(found, [1616660, 1491447, 2118916, 4194304, 1821554]);
}

#[test]
fn listings_are_cut_where_they_always_were() {
    let bytes = Random::new("cuts").bytes(500_001);
    let found = lengths(&bytes, &LISTING, true);
    assert_eq!(found, plain_lengths(&bytes, [16 << 10, 64 << 10, 256 << 10], [0xd90707537000, 0xd90313530000]));
    assert_eq!(found, [76643, 28371, 74165, 66744, 76749, 84035, 72747, 20547]);
}

#[test]
fn cuts_do_not_depend_on_how_much_is_read_at_a_time() {
    let bytes = Random::new("windows").bytes(1_000_000);
    for window in [0, 262_143, 262_144, 600_001, 1_000_000] {
        let mut found = lengths(&bytes[..window], &LISTING, false);
        found.extend(lengths(&bytes[found.iter().sum()..], &LISTING, true));
        assert_eq!(found, lengths(&bytes, &LISTING, true));
    }
}
