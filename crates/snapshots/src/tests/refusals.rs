//! Each limit is tried from both sides.

use std::fmt::Debug;

use super::memory::{add_frame, folder, listing_of, node, paths_in, repository, table_of};
use crate::browse::{Losses, diff};
use crate::error::{Error, Result};
use crate::node::{Kind, MAX_DEPTH, MAX_LISTING_BYTES, Node, Piece};
use crate::prune::Needed;
use crate::repository::STACK_BYTES;
use crate::table::{Frame, MAX_FRAME_BYTES, Table};

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T>, words: &str) {
    assert!(matches!(&result, Err(Error::Malformed(reason)) if reason.contains(words)), "{result:?}");
}

fn listed(nodes: &[Node]) -> Result<Vec<String>> {
    let mut repository = repository();
    let top = folder(&mut repository, "", &listing_of(nodes));
    paths_in(&repository, &top)
}

#[test]
fn a_name_that_could_leave_its_folder_is_refused() {
    for kind in [Kind::File, Kind::Folder, Kind::Link] {
        for name in ["..", ".", "", "a/b", "/etc", "../a", "a/", "a\0"] {
            assert_refused(listed(&[node(name, kind)]), "not that of a file");
        }
    }
    assert_eq!(listed(&[node("...", Kind::File), node("..a", Kind::File)]).unwrap(), ["...", "..a"]);
}

#[test]
fn a_name_that_repeats_or_is_out_of_order_is_refused() {
    let (link, between, same) = (node("a", Kind::Link), node("a.txt", Kind::File), node("a", Kind::Folder));
    assert_refused(listed(&[link.clone(), link.clone()]), "repeat");
    assert_refused(listed(&[link.clone(), same.clone()]), "repeat");
    // A folder sorts as if a slash followed its name, so the two need not be neighbours.
    assert_refused(listed(&[link.clone(), between.clone(), same.clone()]), "repeat");
    assert_refused(listed(&[between.clone(), link]), "out of order");
    assert_eq!(listed(&[between, same]).unwrap(), ["a.txt", "a/"]);
}

#[test]
fn a_tree_past_the_depth_limit_is_refused() {
    let check = || {
        let mut repository = repository();
        let mut tops = vec![node("d", Kind::File)];
        for _ in 0..MAX_DEPTH + 2 {
            tops.push(folder(&mut repository, "d", &listing_of(&tops[tops.len() - 1..])));
        }
        let outcomes = |top: &Node| {
            [
                paths_in(&repository, top).map(drop),
                diff(&repository, &Node::default(), top, &mut |_, _| Ok(())),
                Needed::by(&repository, std::slice::from_ref(top)).map(drop),
                Losses::new(&repository, &[]).in_snapshot(top, 1).map(drop),
            ]
        };
        assert_eq!(outcomes(&tops[MAX_DEPTH]), [const { Ok(()) }; 4]);
        for outcome in outcomes(&tops[MAX_DEPTH + 2]) {
            assert_refused(outcome, "more than 1024 deep");
        }
    };
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(check).unwrap().join().unwrap();
}

#[test]
fn a_listing_past_its_size_limit_is_refused_before_it_is_fetched() {
    let piece = |size| Piece { size, chunk: Some([0; 16]) };
    let full = vec![piece(MAX_FRAME_BYTES as u64); MAX_LISTING_BYTES as usize / MAX_FRAME_BYTES];
    let at_limit = Node { pieces: full.clone(), ..node("big", Kind::Folder) };
    let past = Node { pieces: [full, vec![piece(1)]].concat(), ..at_limit.clone() };
    // No pack has these chunks, so a listing that is allowed gets as far as being lost.
    assert_eq!(listed(&[at_limit]), Err(Error::Lost));
    assert_refused(listed(std::slice::from_ref(&past)), "the limit is 536870912");
    let mut top = Vec::new();
    Node { name: Vec::new(), ..past }.write(&mut top);
    assert_refused(Node::top(&top), "the limit is 536870912");
}

#[test]
fn a_frame_must_expand_to_exactly_its_stated_size() {
    const STATED: usize = 10_000;
    let read = |stored: Vec<u8>| {
        let mut repository = repository();
        let piece = add_frame(&mut repository, &stored, &[0; STATED]);
        repository.read_piece(&piece).map(|bytes| bytes.len())
    };
    let with_size = |size| zstd::bulk::compress(&vec![0; size], 1).unwrap();
    let without_size = |size| zstd::stream::encode_all(vec![0; size].as_slice(), 1).unwrap();
    for compress in [with_size, without_size] {
        assert_eq!(read(compress(STATED)), Ok(STATED));
        for size in [STATED - 1, STATED + 1, 64 << 20] {
            assert_refused(read(compress(size)), "not zstd data of 10000 bytes");
        }
        assert_refused(read(compress(STATED).repeat(2)), "not zstd data of 10000 bytes");
    }
}

#[test]
fn a_table_must_fit_its_pack_and_keep_its_frames_within_the_limit() {
    let read = |stored, sizes: &[u32], frame_bytes: u64| {
        let table = table_of(vec![Frame { stored, chunks: sizes.iter().map(|&size| ([0; 16], size)).collect() }]);
        Table::read(&table, frame_bytes + table.len() as u64 + 4).map(drop)
    };
    let max = MAX_FRAME_BYTES as u32;
    assert_eq!(read(9, &[max - 1, 1], 9), Ok(()));
    assert_refused(read(9, &[max, 1], 9), "the limit is 4194304");
    assert_refused(read(9, &[8], 9), "sizes disagree");
    assert_refused(read(0, &[8], 0), "sizes disagree");
    assert_refused(read(9, &[9], 10), "does not fit");
}

#[test]
fn a_later_version_is_refused_by_name() {
    assert_eq!(Table::read(b"TSct\x02\0\0", 11).map(drop), Err(Error::Unsupported("table of chunks", 2)));
    let mut repository = repository();
    let top = folder(&mut repository, "", b"TSls\x02");
    assert_eq!(paths_in(&repository, &top), Err(Error::Unsupported("folder's listing", 2)));
}
