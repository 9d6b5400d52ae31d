//! Whatever the bytes are, a reader gives a result or an error.

use super::memory::{Random, add_frame, add_pack, chunker, folder, listing_of, node, paths_in, repository, table_of};
use crate::browse::{Losses, diff};
use crate::node::{Kind, Listing, Node, Piece};
use crate::prune::Needed;
use crate::table::Frame;

const ROUNDS: usize = 10_000;

fn mutated(random: &mut Random, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..=random.below(3) {
        let at = random.below(bytes.len());
        match random.below(6) {
            0 | 1 => bytes[at] ^= 1 << random.below(8),
            2 => bytes[at] = [0, 1, b'.', b'/', 127, 128, 255][random.below(7)],
            // This makes a number very large.
            3 => drop(bytes.splice(at..at, vec![255; 1 + random.below(10)])),
            4 => drop(bytes.splice(at..=at, random.bytes(2))),
            _ => bytes.truncate(at + 1),
        }
    }
    bytes
}

/// Mutations that were all refused, or all accepted, would test little.
fn assert_both_outcomes(accepted: usize) {
    assert!((ROUNDS / 50..ROUNDS * 9 / 10).contains(&accepted), "{accepted} of {ROUNDS} were accepted");
}

#[test]
fn a_mutated_listing_is_refused_or_reads_back_exactly() {
    let (mut random, mut accepted) = (Random::new("listings"), 0);
    for _ in 0..ROUNDS {
        let mut repository = repository();
        let pieces = vec![add_frame(&mut repository, b"bytes", b"bytes"), Piece { size: 1 << 40, chunk: None }];
        let attributes = vec![(b"user.a".to_vec(), b"b".to_vec())];
        let original = listing_of(&[
            Node { pieces, attributes, modified: (-5, 999_999_999), shared_on: Some(3), ..node("a", Kind::File) },
            Node { target: b"../a".to_vec(), inode: u64::MAX, ..node("b.", Kind::Link) },
            folder(&mut repository, "b", &listing_of(&[node("c", Kind::Fifo)])),
        ]);
        let bytes = mutated(&mut random, &original);
        let (old, new) = (folder(&mut repository, "", &original), folder(&mut repository, "", &bytes));
        assert_eq!(paths_in(&repository, &old).unwrap(), ["a", "b.", "b/c"]);

        let _ = paths_in(&repository, &new);
        let _ = diff(&repository, &old, &new, &mut |_, _| Ok(()));
        let _ = Losses::new(&repository, &[(0, 0..1)]).in_snapshot(&new, 10);
        let _ = Needed::by(&repository, &[new]);
        let _ = Node::top(bytes.get(5..).unwrap_or_default());
        if let Ok(nodes) = Listing::new(bytes.clone()).and_then(Iterator::collect::<Result<Vec<Node>, _>>) {
            assert_eq!(listing_of(&nodes), bytes);
            accepted += 1;
        }
    }
    assert_both_outcomes(accepted);
}

#[test]
fn a_mutated_table_or_frame_never_gives_wrong_bytes() {
    let chunks: [&[u8]; 3] = [b"as it is", &[b'a'; 300], &[b'b'; 200]];
    let entries = chunks.map(|chunk| (chunker().id(chunk), chunk.len() as u32));
    let compressed = zstd::bulk::compress(&chunks[1..].concat(), 3).unwrap();
    let frames = [chunks[0], &compressed].concat();
    let table = table_of(vec![
        Frame { stored: entries[0].1, chunks: entries[..1].to_vec() },
        Frame { stored: compressed.len() as u32, chunks: entries[1..].to_vec() },
    ]);
    let (mut random, mut accepted, mut read) = (Random::new("tables"), 0, 0);
    for round in 0..ROUNDS {
        let mut repository = repository();
        let added = if round % 4 == 0 {
            add_pack(&mut repository, &mutated(&mut random, &frames), &table)
        } else {
            add_pack(&mut repository, &frames, &mutated(&mut random, &table))
        };
        accepted += usize::from(added.is_ok());
        for (chunk, (id, size)) in chunks.iter().zip(entries) {
            if let Ok(bytes) = repository.read_piece(&Piece { size: size.into(), chunk: Some(id) }) {
                assert_eq!(bytes, *chunk);
                read += 1;
            }
        }
    }
    assert_both_outcomes(accepted);
    assert!(0 < read && read < chunks.len() * accepted);
}
