//! Windows, as far as the standard library goes: no owners, extended attributes, holes or hard links.

use std::borrow::Cow;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use crate::node::{Kind, Node};

pub fn path_of(bytes: &[u8]) -> Cow<'_, Path> {
    Cow::Owned(PathBuf::from(String::from_utf8_lossy(bytes).into_owned()))
}

/// Other names would lead out of the folder, or open a device or a stream.
pub fn is_plain_name(name: &[u8]) -> bool {
    let stem = name.split(|&byte| byte == b'.').next().unwrap_or_default().to_ascii_lowercase();
    let is_port =
        matches!(stem.as_slice(), [b'c', b'o', b'm', digit] | [b'l', b'p', b't', digit] if digit.is_ascii_digit());
    let is_device = is_port || matches!(stem.as_slice(), b"con" | b"prn" | b"aux" | b"nul");
    !is_device && !name.iter().any(|byte| b"\\:".contains(byte)) && !name.ends_with(b".") && !name.ends_with(b" ")
}

pub fn identity(_: &Metadata) -> Option<(u64, u64)> {
    None
}

pub fn describe(info: &Metadata) -> Node {
    let kind = if info.is_symlink() {
        Kind::Link
    } else if info.is_dir() {
        Kind::Folder
    } else {
        Kind::File
    };
    let time = filetime::FileTime::from_last_modification_time(info);
    let mode = if kind != Kind::File {
        0o755
    } else if info.permissions().readonly() {
        0o444
    } else {
        0o644
    };
    Node { kind, mode, modified: (time.unix_seconds(), time.nanoseconds()), ..Node::default() }
}

pub fn attributes(_: &Path) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    Ok(Vec::new())
}

pub fn open_to_read(path: &Path) -> io::Result<File> {
    File::open(path)
}

pub fn may_have_holes(_: &Metadata) -> bool {
    false
}

pub fn next_data(_: &File, from: u64) -> Option<Range<u64>> {
    Some(from..u64::MAX)
}

pub fn write_at(mut file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset))?;
    file.write_all(bytes)
}

pub fn create_file(path: &Path) -> io::Result<File> {
    File::create_new(path)
}

pub fn open_to_write(path: &Path) -> io::Result<File> {
    File::options().write(true).open(path)
}

pub fn create_folder(path: &Path) -> io::Result<()> {
    fs::create_dir(path)
}

pub fn unlock_folder(_: &Path, _: &Metadata) -> io::Result<()> {
    Ok(())
}

pub fn create_special(_: &Path, _: &Node) -> io::Result<()> {
    Err(io::Error::new(ErrorKind::Unsupported, "only files and folders are restored on this system"))
}

pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    super::look_then_rename(from, to)
}

pub fn as_restorable(node: Node) -> Node {
    Node { owner: (0, 0), attributes: Vec::new(), ..node }
}

pub fn set_attributes(path: &Path, node: &Node, _: bool) -> io::Result<()> {
    if node.kind != Kind::File || node.mode & 0o200 != 0 {
        return Ok(());
    }
    let mut permissions = path.metadata()?.permissions();
    permissions.set_readonly(true);
    fs::set_permissions(path, permissions)
}
