//! What differs between systems in reading and making files.

#[cfg(not(unix))]
mod other;
#[cfg(unix)]
mod unix;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Mutex;

#[cfg(not(unix))]
pub use other::*;
#[cfg(unix)]
pub use unix::*;

use crate::node::Node;
use crate::repository::lock;

pub fn set_time(path: &Path, node: &Node) -> io::Result<()> {
    set_modified(path, filetime::FileTime::from_unix_time(node.modified.0, node.modified.1))
}

/// A rename that replaces nothing, where the disk has no call for that. Threads take turns, since two may have names
/// that the disk takes for one.
fn look_then_rename(from: &Path, to: &Path) -> io::Result<()> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = lock(&TURN);
    if to.symlink_metadata().is_ok() { Err(ErrorKind::AlreadyExists.into()) } else { std::fs::rename(from, to) }
}
