//! What the tests share. Every server that they start listens on a free loopback port.

mod broker;
mod daemon;
mod files;
mod http;
mod journal;
mod made;
mod mock;
mod parts;
mod pki;
#[cfg_attr(not(feature = "fleet"), expect(dead_code, reason = "only a fleet has a database"))]
mod postgres;
mod proxy;
mod rtsp;
#[cfg(feature = "fleet")]
mod s3;
mod site;
mod tenant_store;
mod tinyproxy;

use std::{
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Output},
    sync::atomic::{AtomicU16, Ordering},
    thread,
    time::{Duration, Instant},
};

pub use serde_json::{Value, json};

#[cfg(feature = "fleet")]
pub use self::s3::*;
pub use self::{
    broker::*, daemon::*, files::*, http::*, journal::*, made::*, mock::*, parts::*, pki::*,
    postgres::*, proxy::*, rtsp::*, site::*, tenant_store::*, tinyproxy::*,
};

/// Long enough for any honest wait on a busy machine. No test passes or fails on speed.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// How many seeds, cycles or kills to run, of the `full` number that `make test-full` runs.
pub fn scaled(full: u64) -> u64 {
    let percent = std::env::var("TEST_PERCENT").map_or(20, |text| text.parse().unwrap());
    (full * percent).div_ceil(100)
}

/// Whether this is `make test-full`.
pub fn is_thorough() -> bool {
    scaled(100) >= 100
}

#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = attempt() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        // Asking takes processor time from what is waited for, so a long wait asks less often.
        let pause = started.elapsed() / 8;
        thread::sleep(pause.clamp(Duration::from_millis(10), Duration::from_millis(200)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// Below the range that the kernel hands out, so nothing takes it while its server restarts.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let base = 10_000 + (std::process::id() % 40) as u16 * 500;
    let mut ports = std::iter::repeat_with(|| base + NEXT.fetch_add(1, Ordering::Relaxed) % 2500);
    ports.find(|port| TcpListener::bind(SocketAddr::from(([127, 0, 0, 1], *port))).is_ok()).unwrap()
}

/// A child that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        Command::new("kill").args([&format!("-{name}"), &self.0.id().to_string()]).succeeds();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub trait Run {
    /// Its standard output.
    fn succeeds(&mut self) -> String;
    /// All that it printed.
    fn fails(&mut self) -> String;
}

fn all_text(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

impl Run for Command {
    #[track_caller]
    fn succeeds(&mut self) -> String {
        let output = self.output().unwrap_or_else(|error| panic!("{self:?}: {error}"));
        assert!(output.status.success(), "{self:?} failed:\n{}", all_text(&output));
        String::from_utf8_lossy(&output.stdout).into()
    }

    #[track_caller]
    fn fails(&mut self) -> String {
        let output = self.output().unwrap();
        assert!(
            matches!(output.status.code(), Some(1 | 2)),
            "{self:?} gave {}:\n{}",
            output.status,
            all_text(&output)
        );
        all_text(&output)
    }
}

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn cache() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR"))
}

pub fn public_data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("CAMGATE_TEST_DATA").expect("CAMGATE_TEST_DATA is not set"))
        .join(path)
}

/// Runs a script of `tests/python` in the environment that `make test` sets up.
pub fn python(script: &str) -> Command {
    let mut command = Command::new(cache().join("python/bin/python"));
    command.arg("-B").arg(project().join("tests/python").join(script)).env("NO_PROXY", "*");
    // More threads would only spin, beside the other tests.
    command.env("OMP_NUM_THREADS", "1").env("OPENBLAS_NUM_THREADS", "1");
    command
}

pub trait Json {
    fn list(&self) -> &[Value];
    fn text(&self) -> &str;
    fn number(&self) -> f64;
    /// The text at `pointer` in each item of a list.
    fn each(&self, pointer: &str) -> Vec<&str> {
        self.list().iter().map(|item| item.pointer(pointer).unwrap().text()).collect()
    }
}

impl Json for Value {
    #[track_caller]
    fn list(&self) -> &[Value] {
        self.as_array().unwrap_or_else(|| panic!("not a list: {self}"))
    }

    #[track_caller]
    fn text(&self) -> &str {
        self.as_str().unwrap_or_else(|| panic!("not text: {self}"))
    }

    #[track_caller]
    fn number(&self) -> f64 {
        self.as_f64().unwrap_or_else(|| panic!("not a number: {self}"))
    }
}

#[track_caller]
pub fn assert_box_near(rect: &Value, expected: [f64; 4], tolerance: f64) {
    let is_near = corners(rect)
        .iter()
        .zip(expected)
        .all(|(found, expected)| (found - expected).abs() <= tolerance);
    assert!(is_near, "{rect} is not within {tolerance} of {expected:?}");
}

pub fn corners(rect: &Value) -> [f64; 4] {
    ["x0", "y0", "x1", "y1"].map(|corner| rect[corner].number())
}

/// A file system that is mounted for as long as this lives.
pub struct Mount(PathBuf);

impl Mount {
    pub fn new(options: &[&str], source: &Path, folder: &Path) -> Self {
        std::fs::create_dir_all(folder).unwrap();
        Command::new("mount").args(options).args([source, folder]).succeeds();
        Self(folder.into())
    }

    pub fn memory(folder: &Path, megabytes: u32) -> Self {
        Self::new(&["-t", "tmpfs", "-o", &format!("size={megabytes}m")], Path::new("tmpfs"), folder)
    }
}

/// Takes every free byte of a small disk, as another program might.
pub fn fill_disk(file: &Path) {
    let error = std::io::copy(&mut std::io::repeat(1), &mut std::fs::File::create(file).unwrap());
    assert_eq!(error.unwrap_err().kind(), std::io::ErrorKind::StorageFull);
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// One subject's part of a feedback response: it is there, in these boxes.
pub fn boxed(subject_uid: &str, boxes: &[[u32; 4]]) -> Value {
    let scored =
        |[x0, y0, x1, y1]: &[u32; 4]| json!({"box": {"x0": x0, "y0": y0, "x1": x1, "y1": y1}});
    json!({"subject_uid": subject_uid, "result": "True", "app_data_type": "box_set", "app_data": boxes.iter().map(scored).collect::<Value>()})
}
