//! What tests take from the machine: the binary, sample data, a seed and scratch space.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use tempfile::TempDir;

/// `PLAIT_BINARY`, or else the `plait` that was built into the same target folder as this program.
pub fn plait_binary() -> PathBuf {
    if let Some(path) = std::env::var_os("PLAIT_BINARY") {
        return std::path::absolute(path).expect("PLAIT_BINARY is a path");
    }
    let program = std::env::current_exe().expect("this program has a path");
    let mut beside = program.ancestors().skip(1).take(2).map(|folder| folder.join("plait"));
    beside
        .find(|path| path.is_file())
        .expect("build the server first, with `cargo build --bin plait`, or set PLAIT_BINARY")
}

/// A file or folder of the sample data, such as `data/grades.jsonl`. If it is absent, this says
/// that the test is skipped and returns `None`.
pub fn shared_file(relative: &str) -> Option<PathBuf> {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let root = std::env::var_os("PLAIT_SHARED").unwrap_or_else(|| "../shared".into());
    let path = checkout.join(root).join(relative);
    if path.exists() {
        return Some(path);
    }
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    // The test runner swallows what a passing test prints with `eprintln!`.
    let _ = writeln!(std::io::stderr(), "skipped {test}: no {relative} under PLAIT_SHARED");
    None
}

/// The seed for a test's random choices, from `PLAIT_SEED` if set. A failing test shows it.
pub fn seed() -> u64 {
    let seed = std::env::var("PLAIT_SEED").map_or(7420, |text| text.parse().expect("PLAIT_SEED"));
    println!("replay with PLAIT_SEED={seed}");
    seed
}

/// An empty folder that goes when it is dropped, or when this process ends in whatever way.
pub fn scratch_folder() -> TempDir {
    static ROOT: LazyLock<(PathBuf, Child)> = LazyLock::new(|| {
        let root = TempDir::with_prefix("plait-tests-").expect("a temporary folder").keep();
        // Statics are never dropped, so a shell waits for its input to close and then sweeps up.
        let sweeper = Command::new("sh")
            .args(["-c", r#"read -r _; sleep 1; rm -rf -- "$0""#])
            .arg(&root)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("a shell");
        (root, sweeper)
    });
    TempDir::with_prefix_in("", &ROOT.0).expect("a temporary folder")
}
