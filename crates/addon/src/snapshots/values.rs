//! The arguments and results of a snapshot's work, as JavaScript sees them. A snapshot is given by its top node, in hex.

use std::ops::Range;
use std::path::PathBuf;

use napi_derive::napi;
use tallystick_snapshots::node::{Kind, Node, Time};
use tallystick_snapshots::restore::Existing;
use tallystick_snapshots::{Error, Problem, Result, backup, restore};

pub fn top_of(hex: &str) -> Result<Node> {
    let byte = |pair: &[u8; 2]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let bytes: Option<Vec<u8>> = hex.as_bytes().as_chunks().0.iter().map(byte).collect();
    Node::top(&bytes.ok_or_else(|| Error::Invalid("A top node is not in hex".into()))?)
}

pub fn hex_of(top: &Node) -> String {
    let mut bytes = Vec::new();
    top.write(&mut bytes);
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn time_of(ms: f64) -> Time {
    ((ms / 1000.0).floor() as i64, ms.rem_euclid(1000.0) as u32 * 1_000_000)
}

fn paths(texts: Vec<String>) -> Vec<PathBuf> {
    texts.into_iter().map(PathBuf::from).collect()
}

/// Its message begins with the code of the library's error and a colon.
pub fn failure(error: Error) -> napi::Error {
    napi::Error::from_reason(match error {
        Error::Stopped => "ABORTED: ".into(),
        Error::Lost => "DATA_LOST: ".into(),
        Error::NotFound => "NOT_FOUND: ".into(),
        Error::Malformed(reason) => format!("MALFORMED: {reason}"),
        Error::Unsupported(label, version) => format!("UNSUPPORTED_VERSION: {version} {label}"),
        Error::Invalid(reason) => format!("INVALID_ARGUMENT: {reason}"),
        Error::Exists(path) => format!("ALREADY_EXISTS: {path}"),
        Error::Io(reason) => format!("IO: {reason}"),
    })
}

#[napi(object, object_to_js = false)]
pub struct BackupSource {
    pub names: Vec<String>,
    pub path: Option<String>,
    pub ancestors: Vec<String>,
}

#[napi(object, object_to_js = false)]
pub struct BackupPlan {
    pub sources: Vec<BackupSource>,
    pub exclude: Vec<String>,
    pub own_folders: Vec<String>,
    pub only_mounts_of: Option<Vec<String>>,
    pub parent: Option<String>,
    pub doubted_from_ms: f64,
    pub now_ms: f64,
    pub measure: bool,
}

impl From<BackupPlan> for backup::Plan {
    fn from(plan: BackupPlan) -> Self {
        let source = |BackupSource { names, path, ancestors }| backup::Source {
            names: names.into_iter().map(String::into_bytes).collect(),
            path: path.map(PathBuf::from),
            ancestors: paths(ancestors),
        };
        Self {
            sources: plan.sources.into_iter().map(source).collect(),
            exclude: plan.exclude,
            own_folders: paths(plan.own_folders),
            only_mounts_of: plan.only_mounts_of.map(paths),
            parent: plan.parent.and_then(|top| top_of(&top).ok()),
            doubted_from: time_of(plan.doubted_from_ms),
            now: time_of(plan.now_ms),
            measure: plan.measure,
        }
    }
}

#[napi(object, object_from_js = false)]
pub struct PathProblem {
    pub path: String,
    pub reason: String,
    pub lost: bool,
}

fn problems(all: Vec<Problem>) -> Vec<PathProblem> {
    all.into_iter().map(|Problem { path, reason, lost }| PathProblem { path, reason, lost }).collect()
}

#[napi(object, object_from_js = false)]
pub struct BackupSummary {
    pub top: String,
    pub files: f64,
    pub size: f64,
    pub new_files: f64,
    pub changed_files: f64,
    pub problems: Vec<PathProblem>,
}

impl From<backup::Summary> for BackupSummary {
    fn from(summary: backup::Summary) -> Self {
        Self {
            top: hex_of(&summary.top),
            files: summary.files as f64,
            size: summary.size as f64,
            new_files: summary.new_files as f64,
            changed_files: summary.changed_files as f64,
            problems: problems(summary.problems),
        }
    }
}

#[napi(object, object_to_js = false)]
pub struct RestorePlan {
    pub top: String,
    pub folder: String,
    pub target: String,
    pub include: Vec<String>,
    pub force: bool,
    pub skip_existing: bool,
    pub unique: String,
}

impl TryFrom<RestorePlan> for restore::Plan {
    type Error = Error;

    fn try_from(plan: RestorePlan) -> Result<Self> {
        let existing = if plan.force {
            Existing::Replace
        } else if plan.skip_existing {
            Existing::Keep
        } else {
            Existing::Refuse
        };
        let RestorePlan { top, folder, target, include, unique, .. } = plan;
        Ok(Self { top: top_of(&top)?, folder: folder.into_bytes(), target: target.into(), include, existing, unique })
    }
}

#[napi(object, object_from_js = false)]
pub struct RestoreSummary {
    pub files: f64,
    pub size: f64,
    pub kept: f64,
    pub problems: Vec<PathProblem>,
}

impl From<restore::Summary> for RestoreSummary {
    fn from(restore::Summary { files, size, kept, problems: all }: restore::Summary) -> Self {
        Self { files: files as f64, size: size as f64, kept: kept as f64, problems: problems(all) }
    }
}

/// A thing in a snapshot. In a comparison, `kind` says how it has changed, and only the path is set besides.
#[napi(object, object_from_js = false)]
#[derive(Default)]
pub struct SnapshotItem {
    pub path: String,
    pub kind: String,
    pub size: f64,
    pub mode: u32,
    pub modified_ms: f64,
    pub target: Option<String>,
}

impl SnapshotItem {
    pub fn of(path: String, node: &Node) -> Self {
        let kind = match node.kind {
            Kind::File => "file",
            Kind::Folder | Kind::Top => "folder",
            Kind::Link => "link",
            _ => "special",
        };
        Self {
            path,
            kind: kind.into(),
            size: if node.kind == Kind::File { node.size() as f64 } else { 0.0 },
            mode: node.mode,
            modified_ms: node.modified.0 as f64 * 1000.0 + f64::from(node.modified.1 / 1_000_000),
            target: (node.kind == Kind::Link).then(|| String::from_utf8_lossy(&node.target).into()),
        }
    }
}

#[napi(object)]
pub struct LostRange {
    /// A pack's number where this is an argument, and 0 in a result.
    pub pack: u32,
    pub offset: f64,
    pub length: f64,
}

#[napi(object, object_from_js = false)]
pub struct HarmedPath {
    /// The snapshot's place among those that were given.
    pub snapshot: u32,
    pub path: String,
    pub lost: Vec<LostRange>,
}

impl HarmedPath {
    pub fn new(snapshot: usize, path: String, lost: Vec<Range<u64>>) -> Self {
        let range = |range: Range<u64>| LostRange {
            pack: 0,
            offset: range.start as f64,
            length: (range.end - range.start) as f64,
        };
        Self { snapshot: snapshot as u32, path, lost: lost.into_iter().map(range).collect() }
    }
}
